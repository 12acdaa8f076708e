import { Controller, Get } from '@nestjs/common';
import { Authorize, Caller, OutputCache, type Principal } from 'nest-gatehouse';

@Controller('me')
export class MeController {
  @Get()
  @Authorize({ schemes: ['bearer', 'partner', 'session', 'station'] })
  @OutputCache({ ttl: '10s' })
  show(@Caller() { id, name, roles, scheme }: Principal) {
    return { id, name, roles, scheme };
  }
}
