/** Keys and sign-ins over plain HTTP are open to anyone on the path, unless there is no path. */
export function addressProblem(
  address: unknown,
  allowHttp: boolean | undefined,
): string | undefined {
  if (typeof address !== 'string') return 'the address is not set';
  if (!URL.canParse(address)) return `"${address}" is not an absolute URL`;
  const { protocol, hostname, origin } = new URL(address);
  if (protocol === 'https:') return undefined;
  const isLoopback = /^(localhost|127(\.\d+){3}|\[::1\])$/.test(hostname);
  return protocol === 'http:' && (isLoopback || allowHttp === true)
    ? undefined
    : `${origin} does not use https`;
}

export const ADDRESS_FIX =
  'Use an https URL. Inside a network that you trust, set allowHttp: true.';
