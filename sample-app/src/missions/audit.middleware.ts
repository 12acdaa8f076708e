import { Injectable, Logger } from '@nestjs/common';
import type { EndpointMiddleware, Exchange } from 'nest-gatehouse';

@Injectable()
export class AuditMiddleware implements EndpointMiddleware {
  private readonly logger = new Logger('Audit');

  async handle(exchange: Exchange, next: () => Promise<void>): Promise<void> {
    try {
      await next();
    } finally {
      this.logger.log({
        endpoint: exchange.endpoint.name,
        by: exchange.principal?.id,
        status: exchange.status,
      });
    }
  }
}
