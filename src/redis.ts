export { redisStore, type RedisStoreOptions } from '../libs/store/src/index.js';
