import { Injectable } from '@nestjs/common';
import { PassportStrategy } from '@nestjs/passport';
import { ExtractJwt, Strategy } from 'passport-jwt';
import { Settings } from '../settings.js';
import { AUDIENCE, ISSUER } from './crew.js';

/** An ordinary Passport strategy, for older clients that send their token in a header of its own. */
@Injectable()
export class GroundStationStrategy extends PassportStrategy(Strategy, 'ground-station') {
  constructor(settings: Settings) {
    super({
      jwtFromRequest: ExtractJwt.fromHeader('x-station-token'),
      secretOrKey: settings.tokenSecret,
      issuer: ISSUER,
      audience: AUDIENCE,
    });
  }

  validate(payload: { sub: string; roles: string[] }) {
    return { userId: payload.sub, roles: payload.roles };
  }
}
