import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';

export const ADAPTERS = ['express', 'fastify', 'node'];

async function adapterOf(name) {
  if (name === 'fastify') return new (await import('@nestjs/platform-fastify')).FastifyAdapter();
  if (name === 'node') return new (await import('@nestjs/platform-node')).NodeAdapter();
  return new (await import('@nestjs/platform-express')).ExpressAdapter();
}

/** Plain JavaScript has no decorator syntax, so this applies them as TypeScript would. */
export function decorated(type, decorators) {
  return Reflect.decorate(decorators, type);
}

/** `routes` maps each method's name to its decorators and its function. */
export function controllerOf(name, classDecorators, routes) {
  const type = Object.defineProperty(class {}, 'name', { value: name });
  for (const [method, { marks, handle, parameters = [] }] of Object.entries(routes)) {
    const descriptor = { value: (...args) => handle(...args), writable: true, configurable: true };
    Object.defineProperty(type.prototype, method, descriptor);
    parameters.forEach((decorate, index) => decorate(type.prototype, method, index));
    Reflect.decorate(marks, type.prototype, method, descriptor);
  }
  return decorated(type, classDecorators);
}

/** Gives a function that starts the app, so that loading the adapter is not counted as boot. */
export async function prepareApp(adapterName, metadata, logger = ['error']) {
  const adapter = await adapterOf(adapterName);
  return async (configure) => {
    const app = await NestFactory.create(decorated(class App {}, [Module(metadata)]), adapter, {
      logger,
    });
    configure?.(app);
    await app.listen(0, '127.0.0.1');
    return app;
  };
}
