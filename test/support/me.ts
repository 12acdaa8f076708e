import { All, Controller, Get, Req } from '@nestjs/common';
import { AccessModule, AllowAnonymous, Caller } from 'nest-gatehouse';
import { bootError, start } from './app.js';

@Controller()
export class MeController {
  @All('me')
  me(@Caller() caller) {
    return caller;
  }

  @Get('user')
  user(@Req() request) {
    return request.user;
  }

  @Get('open')
  @AllowAnonymous()
  open(@Caller() caller) {
    return { id: caller?.id ?? null };
  }
}

/** An app with these access options, whose `/me` shows the caller. */
export function startMe(adapter, access, { controllers = [], providers = [], ...options } = {}) {
  const imports = [AccessModule.forRoot(access)];
  return start(
    adapter,
    { imports, controllers: [MeController, ...controllers], providers },
    options,
  );
}

export async function schemeProblem(scheme) {
  return (await bootError({ imports: [AccessModule.forRoot({ schemes: { scheme } })] })).message;
}
