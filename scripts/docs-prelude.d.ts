// What the docs' examples take for granted that the reader's own app has.
declare global {
  interface Mission {
    id: string;
    owner: string;
    isPublic: boolean;
  }
  class MissionsService {
    find(id: string): Promise<Mission | null>;
    findIn(org: string, id: string): Promise<Mission | null>;
    list(): Promise<Mission[]>;
  }
  class MembershipsService {
    rolesOf(userId: string, tenant: string): Promise<string[]>;
    permissionsOf(userId: string, tenant: string): Promise<string[]>;
  }
  class TenantsService {
    findByIssuer(issuer: string): Promise<{ jwksUri: string; audience: string } | null>;
  }
  class UsersService {
    verify(name: string, password: string): Promise<import('nest-gatehouse').Identity | null>;
    findById(id: number): Promise<{ id: number; isBlocked: boolean } | null>;
    rolesOf(id: string): Promise<string[]>;
    isSuspended(id: string): Promise<boolean>;
  }
  class AuditMiddleware {
    handle(exchange: import('nest-gatehouse').Exchange, next: () => Promise<void>): Promise<void>;
  }
  class AppModule {}
  class HealthController {}
  class MissionsController {}

  const app: import('@nestjs/common').INestApplication;
  const prisma: {
    mission: {
      fields: object;
      findMany(query: { where: object; take?: number }): Promise<Mission[]>;
    };
  };
  const repository: import('typeorm').Repository<Mission>;
  const query: import('typeorm').SelectQueryBuilder<Mission>;
  const db: import('drizzle-orm/pglite').PgliteDatabase;
  const missionsTable: import('drizzle-orm/pg-core').PgTable;
  const missionModel: import('mongoose').Model<Mission>;
  const access: import('nest-gatehouse').Access;
  const auditLog: { insert(entry: object): Promise<void> };
  const committed: import('nest-gatehouse/testing').AccessSnapshot;
  const users: UsersService;
  const memberships: MembershipsService;
  const missions: MissionsService;
  const mission: Mission;
  type Finder = (key: string) => Promise<import('nest-gatehouse').Identity | null>;
  const partners: { findByKey: Finder }, sessions: { find: Finder };
  const canRead: import('nest-gatehouse').Policy<Mission>;
  const issuer: string, audience: string, secret: string, url: string;
  const clientId: string, clientSecret: string, redirectUri: string;
  const config: Omit<import('@nestjs/swagger').OpenAPIObject, 'paths'>;
  const NestFactory: typeof import('@nestjs/core').NestFactory;
  const Redis: new (url?: string) => import('ioredis').Redis;
  function request(server: unknown): { get(path: string): { set(headers: object): unknown } };
  const rateLimit: typeof import('express-rate-limit').rateLimit;
  const helmet: typeof import('helmet').default;
  const expect: typeof import('vitest').expect;
  const it: typeof import('vitest').it;
  function myStore(): import('nest-gatehouse').Store;
}

export {};
