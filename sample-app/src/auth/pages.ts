import type { Principal } from 'nest-gatehouse';
import { DEMO_PASSWORD } from './crew.js';

const escape = (text: string) =>
  text.replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);

function page(title: string, body: string): string {
  return `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>${title} · Missions</title>
<style>body { max-width: 26rem; margin: 4rem auto; font: 16px/1.5 system-ui } label, input { display: block; margin-bottom: .5rem }</style>
<h1>${title}</h1>
${body}`;
}

export function loginPage(returnUrl: string, hasFailed: boolean, hasSso: boolean): string {
  const query = escape(new URLSearchParams({ returnUrl }).toString());
  return page(
    'Sign in',
    `${hasFailed ? '<p role="alert">The user name or the password is wrong.</p>' : ''}
<form method="post" action="/login?${query}">
  <label>User name <input name="username" autocomplete="username" required></label>
  <label>Password <input name="password" type="password" autocomplete="current-password" required></label>
  <button>Sign in</button>
</form>
<p>Try <code>commander</code> or <code>pilot</code>, with <code>${DEMO_PASSWORD}</code>.</p>
${hasSso ? `<p><a href="/auth/sso/sign-in?${query}">Use single sign-on</a></p>` : ''}`,
  );
}

export function homePage(caller: Principal, signOutPath: string): string {
  return page(
    'Mission control',
    `<p>Signed in as <strong>${escape(caller.name ?? caller.id)}</strong>.</p>
<ul><li><a href="/api/missions">Missions</a><li><a href="/docs">Swagger UI</a><li><a href="/gatehouse">Inspector</a></ul>
<form method="post" action="${signOutPath}"><button>Sign out</button></form>`,
  );
}

export const DENIED_PAGE = page(
  'Access denied',
  '<p>That page is for commanders. <a href="/">Back</a></p>',
);
