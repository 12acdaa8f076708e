import { parse } from 'cookie';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { cookiesOf, credentialReader, formatChallenge } from '../../access/src/index.js';
import { Dependencies } from '../../core/src/index.js';
import { decodeBasic } from './basic/basic-auth.js';
import { CookieJar } from './cookie/cookie-jar.js';
import { PendingSignIns } from './oidc/pending-sign-ins.js';
import { isCanonicalBase64Url } from './shared/encoding.js';

const context = { problem: (message) => expect.unreachable(message) };
const reader = (source) => credentialReader([source], context, { trustedOrigins: new Set() });

function exchangeWith(headers, query = {}) {
  const lines = (name) => [headers[name] ?? []].flat();
  const cookies = [];
  return {
    query,
    cookies,
    dependencies: new Dependencies(),
    slots: [],
    credentials: lines,
    header: (name) => lines(name)[0],
    setHeader: (name, value) => name === 'set-cookie' && cookies.push(...[value].flat()),
    keepPrivate() {},
  };
}

const word = fc.stringMatching(/^[\w.-]{1,40}$/);
const noise = fc
  .array(
    fc.oneof(
      fc.constantFrom(
        'Bearer',
        'k',
        'k=',
        'k~1=',
        'v1.',
        '2.',
        ';',
        '=',
        ' ',
        '%',
        '%zz',
        '"',
        '__proto__',
      ),
      fc.string({ unit: 'binary' }),
    ),
  )
  .map((parts) => parts.join(''));

describe('credential readers', () => {
  it.each([
    { header: 'authorization', prefix: 'Bearer' },
    { header: 'authorization', prefix: 'type;' },
    { header: 'authorization' },
    { cookie: 'k' },
    { query: 'k' },
  ])('give text or a result for any input to %o', (source) => {
    const read = reader(source);
    fc.assert(
      fc.property(noise, fc.oneof(noise, fc.jsonValue()), (text, value) => {
        const result = read(exchangeWith({ authorization: text, cookie: text }, { k: value }));
        expect(
          typeof result === 'string'
            ? result.length > 0
            : ['absent', 'rejected'].includes(result.kind),
        ).toBe(true);
      }),
    );
  });

  it('read back what was sent, and refuse it when it is repeated or too long', () => {
    const forms = [
      [
        { header: 'authorization', prefix: 'Bearer' },
        (values) => exchangeWith({ authorization: values.map((it) => `bEARER  ${it}`) }),
      ],
      [
        { header: 'authorization', prefix: 'type;' },
        (values) => exchangeWith({ authorization: values.map((it) => `type;${it}`) }),
      ],
      [
        { cookie: 'k' },
        (values) =>
          exchangeWith({ cookie: `kk=1; ${values.map((it) => `k=${it}`).join('; ')}; ak=2` }),
      ],
      [{ query: 'k' }, (values) => exchangeWith({}, { k: values.length > 1 ? values : values[0] })],
    ];
    fc.assert(
      fc.property(fc.constantFrom(...forms), word, ([source, sent], value) => {
        const read = reader(source);
        expect(read(sent([value]))).toBe(value);
        expect(read(sent([value, value]))).toMatchObject({ kind: 'rejected', status: 400 });
        expect(read(sent([value.padEnd(8192, 'a')]))).toHaveLength(8192);
        expect(read(sent([value.padEnd(8193, 'a')]))).toMatchObject({ kind: 'rejected' });
      }),
    );
  });

  it("leave another scheme's header alone", () => {
    const read = reader({ header: 'authorization', prefix: 'Bearer' });
    for (const authorization of ['Basic abc', 'Bearerabc', ''])
      expect(read(exchangeWith({ authorization }))).toEqual({ kind: 'absent' });
  });
});

describe('the Basic decoder', () => {
  const text = fc
    .string({ unit: 'grapheme' })
    .map((it) => it.normalize('NFC'))
    .filter((it) => !/\p{Cc}/u.test(it));

  it('splits at the first colon', () => {
    fc.assert(
      fc.property(
        text.filter((it) => !it.includes(':')),
        text,
        (name, password) => {
          expect(decodeBasic(Buffer.from(`${name}:${password}:`).toString('base64'))).toEqual([
            name,
            `${password}:`,
          ]);
        },
      ),
    );
  });

  it('accepts nothing that does not encode back to itself', () => {
    fc.assert(
      fc.property(fc.nat(12), fc.constantFrom(' ', '-', '_', '!', '=', 'é'), (at, extra) => {
        expect(
          decodeBasic(`${'YW5uOnNlY3JldA=='.slice(0, at)}${extra}${'YW5uOnNlY3JldA=='.slice(at)}`),
        ).toBeUndefined();
      }),
    );
  });
});

describe('cookie readers', () => {
  const jar = new CookieJar('s', { name: 'k' });

  it('never throw', () => {
    const pending = new PendingSignIns('s', false);
    fc.assert(
      fc.property(noise, fc.base64String(), (text, encoded) => {
        expect(['string', 'object']).toContain(typeof jar.read(exchangeWith({ cookie: text })));
        expect(
          pending.take(
            exchangeWith({ cookie: `${text}; gatehouse.s~aaaaaaaaaaaa=v1.${encoded}` }),
            'a'.repeat(20),
          ),
        ).toBeUndefined();
      }),
    );
  });

  it('find in each pair what the cookie package finds', () => {
    const pieces = fc.constantFrom(...'k k k~1 a = = ; ; " % \t \u00a0'.split(' '), ' ');
    fc.assert(
      fc.property(fc.array(pieces, { maxLength: 14, size: 'max' }), (parts) => {
        const cookie = parts.join('');
        const expected = cookie
          .split(';')
          .flatMap((pair) => Object.entries(parse(pair, { decode: (text) => text })))
          .filter(([name]) => name.startsWith('k'));
        expect(cookiesOf(exchangeWith({ cookie }), 'k')).toEqual(expected);
      }),
      { numRuns: 3000 },
    );
  });

  it('read back a value of any length, from cookies that each fit', () => {
    fc.assert(
      fc.property(fc.integer({ min: 1, max: 12_000 }), (length) => {
        const value = `1.${Array.from({ length }, (_, index) => index % 7).join('')}`;
        const response = exchangeWith({});
        jar.writeValue(Object.assign(response, { keepPrivate() {} }), '', value, 1_209_600);
        expect(response.cookies.every((line) => line.length <= 4096)).toBe(true);
        const cookie = response.cookies.map((line) => line.split(';')[0]).join('; ');
        expect(jar.valuesAt(jar.read(exchangeWith({ cookie })), '')).toEqual([value]);
      }),
    );
  });
});

it('takes base64url for canonical if it encodes back to itself', () => {
  fc.assert(
    fc.property(fc.stringMatching(/^[\w=+/ -]{0,7}$/), (text) => {
      const again = Buffer.from(text, 'base64url').toString('base64url');
      expect(isCanonicalBase64Url(text)).toBe(again === text);
    }),
    { numRuns: 5000 },
  );
});

it('keeps any text within the quotes of a challenge', () => {
  fc.assert(
    fc.property(noise, (realm) => {
      expect(formatChallenge('Bearer', { realm })).toMatch(
        /^Bearer realm="([ !#-[\]-~]|\\["\\])*"$/,
      );
    }),
  );
});
