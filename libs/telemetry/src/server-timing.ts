import type { HttpExchange } from '../../core/src/index.js';

/** To hundredths. Whole numbers are turned into text much faster than fractions are. */
function duration(ms: number): string {
  const hundredths = Math.round(ms * 100);
  const rest = hundredths % 100;
  return `;dur=${(hundredths - rest) / 100}${rest < 10 ? '.0' : '.'}${rest}`;
}

export function serverTimingOf(exchange: HttpExchange): string {
  const now = performance.now();
  let header = '';
  let hasHandler = false;
  for (const { name, ms } of exchange.spans ?? []) {
    hasHandler ||= name === 'handler';
    header += name + duration(ms) + (name === 'cache' ? `;desc=${exchange.cache}, ` : ', ');
  }
  // A route with no interceptor is timed from the guard to the head, pipes and serializing included.
  if (!hasHandler && exchange.admittedAt !== 0 && !exchange.halted)
    header += `handler${duration(now - exchange.admittedAt)}, `;
  return `${header}total${duration(now - exchange.startedAt)}`;
}
