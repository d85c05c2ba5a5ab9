// The node's public API. Paths are relative, so the console works under a proxy's prefix.

const STORED = "onceq-token";
const PATIENCE_MS = 45_000;

export const hasToken = () => sessionStorage.getItem(STORED) !== null;
export const forgetToken = () => sessionStorage.removeItem(STORED);

// A header carries bytes, so a secret that is not ASCII goes as its UTF-8.
export const keepToken = (secret) => sessionStorage.setItem(STORED, String.fromCharCode(...new TextEncoder().encode(secret.trim())));

export const queuePath = (address) => `queues/${encodeURIComponent(address)}`;

// A failure is thrown as an error that has the problem's `code`. A `patient` request has no time limit.
export async function call(method, path, { body, patient = false } = {}) {
  let response, answer;
  try {
    response = await fetch(`v1/${path}`, {
      method,
      headers: hasToken() ? { Authorization: `Bearer ${sessionStorage.getItem(STORED)}` } : {},
      body: body && JSON.stringify(body),
      cache: "no-store",
      signal: patient ? undefined : AbortSignal.timeout(PATIENCE_MS),
    });
    answer = await response.json();
  } catch {
    throw new Error(`The node does not answer.${method === "GET" ? "" : " This may or may not have taken effect."}`);
  }
  if (!response.ok) throw Object.assign(new Error(answer.detail), { code: answer.code });
  return answer;
}
