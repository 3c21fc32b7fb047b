export class OrderPlacedHook {
  constructor(readonly id: string) {}
}
