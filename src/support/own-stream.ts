/** A request that is about to be handed to a transport, which may open an HTTP/2 stream for it. */
export interface Departure {
  /** Such as "shop.v1.OrderService/PlaceOrder". */
  readonly method: string;
  /** Later interceptors may still change these. */
  readonly header: Headers;
  readonly requestIdHeader: string;
  readonly url: string;
}

/** How a response ended: with the end of its stream, or with a reset or the connection's end. */
export type ResponseEnd = "whole" | "cut";

/** What the HTTP/2 stream of one request tells. On any other transport it tells nothing. */
export interface OwnStream {
  readonly responseEnd: ResponseEnd | undefined;
  /** Whether `error` is what the stream failed with, and the request has had no other stream. */
  failedWith(error: unknown): boolean;
  /** Says that the transport has answered. If it has failed, it may still open the stream. */
  settle(hasFailed: boolean): void;
}
