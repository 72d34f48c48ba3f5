export { redisTier, type RedisTierOptions } from './integrations/tiers/redis-tier.js';
