import { describe, expect, it } from 'vitest';
import { COMMANDER } from '../../sample-app/src/auth/crew.js';
import { times } from '../support/app.js';
import { LAPTOP, logIn, PHONE, sidewaysOverflow, useBrowser } from '../support/browser.js';
import { chromiumPath } from '../support/programs.js';
import { startSample } from '../support/sample.js';

describe.skipIf(!chromiumPath)("the inspector's page in Chromium", () => {
  const open = useBrowser();

  async function openInspector(...options) {
    const app = await startSample('express');
    const opened = await open(`${app.url}/gatehouse`, ...options);
    await logIn(opened.page, 'commander');
    const refuse = (id) => app.get('/api/me', { 'x-request-id': id });
    const refusal = (text) => opened.page.locator('#refusals li', { hasText: text });
    return { ...opened, app, refuse, refusal };
  }

  it('shows what its controls say after Back', async () => {
    const { app, page, problems } = await openInspector();
    await page.getByLabel('Search endpoints').fill('watchlist');
    await page.getByLabel('Search refusals').fill('nothing-like-this');
    await page.getByLabel('View as').selectOption('a guest');
    await page.goto(app.url);
    await page.goBack();
    await page.getByText('As a guest:').waitFor();

    expect({
      search: await page.getByLabel('Search endpoints').inputValue(),
      viewAs: await page.getByLabel('View as').inputValue(),
      badges: await page.locator('#endpoints .badge').allTextContents(),
      refusals: await page.locator('#refusals li:visible').count(),
      problems,
    }).toEqual({
      search: 'watchlist',
      viewAs: 'a guest',
      badges: ['refused 401', 'refused 401'],
      refusals: 0,
      problems: [],
    });
  });

  it.each([
    ['a laptop', LAPTOP],
    ['a phone', PHONE],
  ])('has a grid of roles on %s, and says why for one cell', async (_title, viewport) => {
    const { page, problems } = await openInspector(viewport);
    await page.getByText('Every role at every endpoint').click();
    await page.getByLabel('Search endpoints').fill('POST notes');
    const why = async (role) => {
      await page.getByRole('button', { name: `/notes as ${role}:` }).click();
      await page.locator('#why code', { hasText: `as ${role}:` }).waitFor();
      return page.locator('#why li > .decides:has(mark)').allTextContents();
    };
    expect({
      observer: await why('tenant role observer'),
      commander: await why('role commander'),
      cells: await page.locator('#grid td').allTextContents(),
      overflow: await sidewaysOverflow(page),
      problems,
    }).toEqual({
      observer: ['✗ permission note:write decides: not met'],
      commander: ['✗ any role decides: not met'],
      cells: ['401', ...Array(8).fill('403'), '✓'],
      overflow: 0,
      problems: [],
    });
  });

  it.each([
    ['fails', (route) => route.abort(), 'the app does not answer'],
    ['gets an error', (route) => route.fulfill({ status: 502 }), 'the app answers 502'],
    ['hangs', () => {}, 'the app does not answer'],
  ])('says that it is out of date while a poll %s, and then goes on', async (_, fail, cause) => {
    const { page, problems, refuse, refusal } = await openInspector();
    const notices = async () => ({
      status: await page.getByRole('status').textContent(),
      marks: await page.getByRole('heading', { name: 'out of date' }).count(),
    });
    let isDown = true;
    await page.route(/\?state$/, (route) => (isDown ? fail(route) : route.continue()));
    await page.getByText('Not updated since').waitFor();
    const meanwhile = await notices();

    isDown = false;
    await refuse('after-the-outage');
    await refusal('after-the-outage').waitFor();

    expect({ meanwhile, afterwards: await notices(), problems }).toEqual({
      meanwhile: { status: expect.stringContaining(cause), marks: 2 },
      afterwards: { status: '', marks: 0 },
      problems: [],
    });
  });

  it('asks for a sign-in once the session has ended, and goes on after one', async () => {
    const { app, page, context, refuse, refusal } = await openInspector();
    await context.clearCookies();
    await page.getByText('Reload to sign in again').waitFor();

    const other = await context.newPage();
    await other.goto(app.url);
    await logIn(other, 'commander');
    await refuse('after-the-sign-in');
    // A headless browser treats every tab as focused.
    await page.evaluate(() => dispatchEvent(new Event('focus')));
    await refusal('after-the-sign-in').waitFor();

    expect(await page.getByRole('status').textContent()).toBe('');
  });

  it('shows the body ahead of the steps that read it', async () => {
    const { page } = await openInspector();
    const stagesOf = async (name) => {
      await page.getByRole('button', { name, exact: true }).click();
      return (await page.locator('#steps small').allTextContents()).join(' ');
    };
    expect({
      login: await stagesOf('POST /login'),
      watchlist: await stagesOf('POST /api/teams/:team/watchlist'),
    }).toEqual({
      login: expect.stringMatching(/^limit .*authenticate body callerLimit body handler$/),
      watchlist: 'readiness authenticate authorize body resource handler',
    });
  });

  it("shows a refusal's method and tenant as text, and finds it by its request id", async () => {
    const { app, page, problems, refuse, refusal } = await openInspector();
    const authorization = `Bearer ${await app.tokenOf(COMMANDER)}`;
    const path = `/api/teams/${encodeURIComponent('<img src=x>')}/watchlist`;
    const { headers } = await app.post(path, { authorization });
    await app.get('/api/teams/blue/watchlist');
    await refusal('tenant blue').waitFor();

    await page.getByLabel('Search refusals').fill(headers['x-request-id']);
    await refuse('a-later-one');
    await refusal('a-later-one').waitFor({ state: 'attached' });
    const found = await page.locator('#refusals li:visible').allTextContents();
    await page.getByLabel('Search refusals').fill('no-such-id');
    await page.getByText('No recent refusal matches.').waitFor();

    expect({ found, images: await page.locator('img').count(), problems }).toEqual({
      found: [expect.stringMatching(/^403 POST WatchlistController\.add.*tenant <img src=x>/)],
      images: 0,
      problems: [],
    });
  });

  it('keeps a selection while refusals arrive, even once they have pushed its own out', async () => {
    const { page, refuse, refusal } = await openInspector();
    const selectedAfter = async (id) => {
      await refuse(id);
      await refusal(id).waitFor();
      return page.evaluate(() => String(getSelection()));
    };
    await refuse('the-wanted-one');
    await page.getByText('the-wanted-one').click();

    const afterOne = await selectedAfter('the-next-one');
    await times(50, () => refuse('a-flood'));
    const afterMany = await selectedAfter('the-last-one');
    await page.getByRole('heading', { name: 'Gatehouse' }).click();
    await refusal('the-wanted-one').waitFor({ state: 'detached' });

    expect({ afterOne, afterMany, items: await page.locator('#refusals li').count() }).toEqual({
      afterOne: 'the-wanted-one',
      afterMany: 'the-wanted-one',
      items: 50,
    });
  });

  it('explains its badges to a keyboard and to a finger', async () => {
    const { page, problems } = await openInspector(PHONE, { hasTouch: true });
    const meaning = page.getByText('Even a guest can call it');

    await page.getByLabel('View as').focus();
    await page.keyboard.press('Tab');
    await page.keyboard.press('Enter');
    const byKeyboard = await meaning.isVisible();
    await page.keyboard.press('Enter');
    await page.getByText('What the badges mean').tap();
    const byTouch = await meaning.isVisible();
    await page.getByLabel('View as').selectOption('tenant role operator');
    await page.getByText('As tenant role operator:').waitFor();
    const row = page.locator('.endpoint', { hasText: 'WatchlistController.add' });

    expect({
      byKeyboard,
      byTouch,
      depends: await row.innerText(),
      overflow: await sidewaysOverflow(page),
      problems,
    }).toEqual({
      byKeyboard: true,
      byTouch: true,
      depends: expect.stringContaining('depends on the request: '),
      overflow: 0,
      problems: [],
    });
  });

  it('shows the roles that hold a permission, also through a role that they include', async () => {
    const { page } = await openInspector();
    expect([...new Set(await page.getByText('is held by').allTextContents())]).toEqual([
      'mission:plan is held by crew, commander',
      'mission:launch is held by commander',
      'note:read is held by observer, operator',
      'note:write is held by operator',
      'watchlist:read is held by observer, operator',
      'watchlist:write is held by operator',
    ]);
  });
});
