/** An unset `NODE_ENV` counts as production, so that forgetting it opens nothing. */
export function currentEnvironment(): string {
  return process.env.NODE_ENV || 'production';
}

export function isDevelopment(): boolean {
  return ['development', 'test'].includes(currentEnvironment());
}
