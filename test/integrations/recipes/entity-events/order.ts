export class Order {
  id!: string;
  status!: string;
}

export class OrderChangedHook {
  constructor(
    readonly id: string,
    readonly change: 'created' | 'updated' | 'deleted',
  ) {}
}
