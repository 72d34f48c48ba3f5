export { redisTier, type RedisTierOptions } from './integrations/tiers/redis/redis-tier.js';
