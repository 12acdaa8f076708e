import { Body, Controller, Inject, Param, Post } from '@nestjs/common';
import { Access, AllowAnonymous } from 'nest-gatehouse';
import { cookieJar } from './http.js';

export const SECRET = 'the-first-secret-of-32-bytes-or-more';

@Controller()
@AllowAnonymous()
export class SessionController {
  constructor(@Inject(Access) readonly access) {}

  @Post('in/:scheme') signIn(@Param('scheme') scheme, @Body() identity) {
    return this.access.signIn(scheme, identity);
  }

  @Post('out/:scheme') signOut(@Param('scheme') scheme) {
    return this.access.signOut(scheme);
  }
}

export async function signIn(
  client,
  identity = { id: 'ann' },
  jar = cookieJar(),
  scheme = 'session',
) {
  jar.keep(await client.post(`/in/${scheme}`, jar.headers, identity));
  return jar;
}
