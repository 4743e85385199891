/** The members of a comma-separated header, without the space around them or the empty ones. */
export function members(header: string): string[] {
  return header
    .split(",")
    .map(trimSpace)
    .filter((member) => member !== "");
}

/** Node and `Headers` join a repeated header with commas. Copies that agree count as one. */
export function single(header: string): string {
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
