/** Stands in for a mail service. */
export class Mailer {
  readonly sent: string[] = [];

  async send(template: string, orderId: string) {
    this.sent.push(`${template} ${orderId}`);
  }
}
