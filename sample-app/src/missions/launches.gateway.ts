import { SubscribeMessage, WebSocketGateway, WebSocketServer } from '@nestjs/websockets';
import { Authorize, Caller, RequireReady, type Principal } from 'nest-gatehouse';
import type { Namespace } from 'socket.io';
import type { Mission } from './mission.js';

/** Only crew can connect, so only crew hear of a launch. */
@WebSocketGateway({ namespace: 'launches' })
@Authorize({ policy: 'crew', schemes: ['bearer', 'session'] })
@RequireReady('catalog')
export class LaunchesGateway {
  @WebSocketServer()
  private readonly namespace!: Namespace;

  announce({ id, name }: Mission): void {
    this.namespace.emit('launched', { id, name });
  }

  @SubscribeMessage('hold')
  @Authorize('commander')
  hold(@Caller() caller: Principal): string {
    this.namespace.emit('holding', { by: caller.id });
    return 'holding';
  }
}
