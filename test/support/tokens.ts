import { SignJWT } from 'jose';
import { AccessModule, jwtBearer } from 'nest-gatehouse';

export const JWT = {
  secret: 'a-test-secret-of-thirty-two-bytes',
  issuer: 'https://id.test',
  audience: 'api',
};

export function sign(claims = {}, key = Buffer.from(JWT.secret), header = { alg: 'HS256' }) {
  const usual = {
    sub: 'member',
    iss: JWT.issuer,
    aud: JWT.audience,
    exp: Math.floor(Date.now() / 1000) + 600,
  };
  return new SignJWT({ ...usual, ...claims }).setProtectedHeader(header).sign(key);
}

export async function bearer(...args) {
  return { authorization: `Bearer ${await sign(...args)}` };
}

export const member = await bearer();
export const other = await bearer({ sub: 'other' });
export const admin = await bearer({ sub: 'admin', roles: ['admin'] });

export const withBearer = (options = {}) =>
  AccessModule.forRoot({ schemes: { bearer: jwtBearer(JWT) }, ...options });

export const basic = (pair) => ({ authorization: `Basic ${Buffer.from(pair).toString('base64')}` });
