import { Test } from '@nestjs/testing';
import { HookRecorder } from 'nest-hooks/testing';
import { AppModule, PriceHook, Shop } from './app';

it('runs a hook and its deferred action', async () => {
  const app = await Test.createTestingModule({
    imports: [AppModule],
    providers: [HookRecorder],
  }).compile();
  expect(await app.get(Shop).price(100)).toBe(120);
  await app.close();
  expect(app.get(Shop).sold).toEqual([120]);
  expect(app.get(HookRecorder).of(PriceHook)).toHaveLength(1);
});
