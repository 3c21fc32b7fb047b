interface Place<T> {
  readonly item: T;
  next: Place<T> | undefined;
}

/** For each key, one item whose turn it is, and the others behind it in order. */
export class Lines<T> {
  /** Linked lists, since taking the first item of a long array moves all the others. */
  private readonly lines = new Map<string, { first: Place<T>; last: Place<T> }>();

  /** Says whether it is the item's turn at once. */
  join(key: string, item: T): boolean {
    const place: Place<T> = { item, next: undefined };
    const line = this.lines.get(key);
    if (!line) {
      this.lines.set(key, { first: place, last: place });
      return true;
    }
    line.last.next = place;
    line.last = place;
    return false;
  }

  /** Ends the turn of the key's first item, and gives the one whose turn it is now. */
  advance(key: string): T | undefined {
    const line = this.lines.get(key)!;
    const { next } = line.first;
    if (next) line.first = next;
    else this.lines.delete(key);
    return next?.item;
  }
}
