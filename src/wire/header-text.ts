/**
 * The lengths past which a header is not read, since reading takes time and a message may have any
 * size. They leave room for a header that a proxy has repeated. HTTP/2 on Node carries no more than `any`.
 */
export const MAX_LENGTH = { id: 1024, list: 32_768, any: 65_536 } as const;

/** The members of a comma-separated header, without the space around them or the empty ones. */
export function members(header: string): string[] {
  return header
    .split(",")
    .map(trimSpace)
    .filter((member) => member !== "");
}

/**
 * Node and `Headers` join a repeated header with commas. Copies that agree count as one. A header
 * that is missing or too long gives nothing.
 */
export function single(
  header: string | null,
  maxLength: number = MAX_LENGTH.id,
): string | undefined {
  if (header === null || header.length > maxLength) return undefined;
  if (!header.includes(",")) return header;
  const [first = "", ...rest] = members(header);
  return rest.every((member) => member === first) ? first : header;
}

/** Removes spaces and tabs at both ends. A regular expression for it takes quadratic time. */
export function trimSpace(text: string): string {
  let start = 0;
  let end = text.length;
  while (start < end && isSpace(text[start])) start++;
  while (end > start && isSpace(text[end - 1])) end--;
  return text.slice(start, end);
}

function isSpace(char: string | undefined): boolean {
  return char === " " || char === "\t";
}

/** Whether `text` is an HTTP token, as header names and baggage names are. */
export function isToken(text: unknown): text is string {
  return typeof text === "string" && /^[\w!#$%&'*+.^`|~-]+$/.test(text);
}

/** Whether `text` crosses HTTP and gRPC unchanged: printable ASCII, no space at either end. */
export function isHeaderValue(text: unknown): text is string {
  return typeof text === "string" && /^[ -~]*$/.test(text) && text === text.trim();
}
