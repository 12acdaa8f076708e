import {
  brokerPaths,
  chromiumPath,
  glewlwydPath,
  hasKerberos,
  mongodPath,
  nginxPath,
  opensslPath,
  postgresPath,
  runtimePaths,
} from './programs.js';

export default function announceSkips() {
  const missing = [
    !chromiumPath &&
      'Chromium was not found on PATH or in CHROMIUM_PATH, so the browser tests are skipped.',
    !glewlwydPath &&
      'glewlwyd was not found on PATH, so the tests with that OpenID provider are skipped.',
    !nginxPath && 'nginx was not found on PATH, so the tests behind that proxy are skipped.',
    !opensslPath &&
      'openssl was not found on PATH, so the tests of client certificates are skipped.',
    !hasKerberos &&
      'MIT Kerberos, curl or the kerberos package was not found, so the tests of Windows sign-in are skipped.',
    !mongodPath && 'mongod was not found on PATH, so the queries for Mongoose are not run.',
    !postgresPath && 'PostgreSQL was not found, so the queries in SQL are run on PGlite alone.',
    ...Object.entries(brokerPaths).map(
      ([name, path]) =>
        !path &&
        `The server for ${name}${name === 'kafka' ? ', kcat,' : ''} was not found on PATH, so its tests are skipped.`,
    ),
    ...Object.entries(runtimePaths).map(
      ([name, path]) =>
        !path && `${name} was not found on PATH, so the README's app is not run on it.`,
    ),
  ].filter(Boolean);
  if (missing.length > 0 && process.env.REQUIRE_ALL_TESTS) throw new Error(missing.join('\n'));
  return () => missing.forEach((line) => console.warn(line));
}
