// The tab's session, and Signature Version 4 with it.
//
// The secret is neither sent nor kept. What is kept, for this tab only, is the signing key of today and of tomorrow.
// A presigned request lasts a week, so a session that a browser wrote to its disk opens nothing after nine days.

import { hex, hmac, sha256 } from "./sha256.js";

const ALGORITHM = "AWS4-HMAC-SHA256";
const SCOPE = ["us-east-1", "s3", "aws4_request"];
const UNSIGNED = "UNSIGNED-PAYLOAD";
const DAY_MS = 86_400_000;
const STORAGE_KEY = "strew-session";
/** relay.rs puts this in place of the host that the browser used. */
const CONSOLE_HOST = "strew-console";

const timeOf = (ms) => new Date(ms).toISOString().replace(/[-:]|\.\d+/g, "");
const dayOf = (ms) => timeOf(ms).slice(0, 8);

/** `skewMs` is how far the handler's clock is ahead of the browser's. */
export function newSession(keyId, secret, skewMs) {
  const now = Date.now() + skewMs;
  const signingKey = (day) => [...[day, ...SCOPE].reduce(hmac, `AWS4${secret}`)];
  const days = [dayOf(now), dayOf(now + DAY_MS)];
  return { keyId, skewMs, signingKeys: Object.fromEntries(days.map((day) => [day, signingKey(day)])) };
}

export const keepSession = (session) => sessionStorage.setItem(STORAGE_KEY, JSON.stringify(session));
export const endSession = () => sessionStorage.removeItem(STORAGE_KEY);

/** Null if there is none, or its keys have run out. */
export function currentSession() {
  const session = JSON.parse(sessionStorage.getItem(STORAGE_KEY));
  return session?.signingKeys[dayOf(Date.now() + session.skewMs)] ? session : null;
}

export const encode = (text) => encodeURIComponent(text)
  .replace(/[!'()*]/g, (mark) => `%${mark.charCodeAt(0).toString(16).toUpperCase()}`);

export const pathOf = ({ bucket, key }) => `/${encode(bucket)}/${key.split("/").map(encode).join("/")}`;

const sorted = (fields) => Object.entries(fields)
  .filter(([, value]) => value !== undefined)
  .sort(([a], [b]) => (a < b ? -1 : 1));

export const queryOf = (fields) => sorted(fields).map((pair) => pair.map(encode).join("=")).join("&");

function signerFor(session) {
  const now = Date.now() + session.skewMs;
  const time = timeOf(now);
  const scope = [dayOf(now), ...SCOPE].join("/");
  const key = Uint8Array.from(session.signingKeys[dayOf(now)]);
  const sign = (...lines) => hex(hmac(key, [ALGORITHM, time, scope, hex(sha256(lines.join("\n")))].join("\n")));
  return { time, credential: `${session.keyId}/${scope}`, sign };
}

/** The headers to send a request with. Their names must be in lower case. */
export function signedHeaders(session, { method, path, query, headers, body }) {
  const { time, credential, sign } = signerFor(session);
  const payload = body instanceof Blob ? UNSIGNED : hex(sha256(body));
  const sent = { ...headers, "x-amz-content-sha256": payload, "x-amz-date": time };
  const signed = sorted({ ...sent, host: CONSOLE_HOST });
  const names = signed.map(([name]) => name).join(";");
  const lines = signed.map(([name, value]) => `${name}:${value}\n`).join("");
  const signature = sign(method, path, queryOf(query), lines, names, payload);
  const authorization = `${ALGORITHM} Credential=${credential}, SignedHeaders=${names}, Signature=${signature}`;
  return { ...sent, authorization };
}

/** The query with which anyone may get `path` for some seconds. */
export function presignedQuery(session, { path, query, seconds, host = CONSOLE_HOST }) {
  const { time, credential, sign } = signerFor(session);
  const signed = queryOf({
    ...query,
    "X-Amz-Algorithm": ALGORITHM,
    "X-Amz-Credential": credential,
    "X-Amz-Date": time,
    "X-Amz-Expires": seconds,
    "X-Amz-SignedHeaders": "host",
  });
  return `${signed}&X-Amz-Signature=${sign("GET", path, signed, `host:${host}\n`, "host", UNSIGNED)}`;
}
