const { requirePrograms, startMySql, startPostgres, startRedis } = require('./servers.js');

/** Starts the servers that the specs share. A spec that stops a server starts one of its own. */
module.exports = async () => {
  requirePrograms();
  const [postgres, mysql, redis] = await Promise.all([startPostgres(), startMySql(), startRedis()]);
  globalThis.sharedServers = [postgres, mysql, redis];
  process.env.SHARED_PORTS = JSON.stringify({
    postgres: postgres.port,
    mysql: mysql.port,
    redis: redis.port,
  });
};
