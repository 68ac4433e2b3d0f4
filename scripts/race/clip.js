// The browser's side of race_clip.py.

export const [WIDTH, HEIGHT, FRAME_RATE] = [640, 360, 30];
const [BITS, STRIP] = [10, 24];
// The PSNR is taken of one pixel in so many along each side.
const STEP = 4;

export const post = async (path, body) => (await fetch(path, { method: 'POST', body })).text();

/** The clip's pictures, in I420. */
export async function load() {
  const bytes = await (await fetch('/clip', { method: 'POST' })).arrayBuffer(), size = WIDTH * HEIGHT * 3 / 2;
  return Array.from({ length: bytes.byteLength / size }, (_, number) => new Uint8Array(bytes, number * size, size));
}

/** A frame's luma at any pixel of the clip's size, scaled bilinearly as a player would. */
async function lumaOf(frame) {
  const bytes = new Uint8Array(frame.allocationSize()), { width, height } = frame.visibleRect;
  const [{ offset, stride }] = await frame.copyTo(bytes);
  const between = (place, value) => value(Math.floor(place)) * (1 - place % 1) + value(Math.ceil(place)) * (place % 1);
  return (x, y) => between((y + 0.5) * height / HEIGHT - 0.5, row =>
    between((x + 0.5) * width / WIDTH - 0.5, column => bytes[offset + row * stride + column]));
}

/** When a decoded frame was captured, and its PSNR. Nothing if its number cannot be read. */
export async function judge(frame, pictures, now) {
  const luma = await lumaOf(frame), block = index => luma((index + 0.5) * WIDTH / BITS / 2, HEIGHT - STRIP / 2);
  let number = 0;
  for (let bit = 0; bit < BITS; bit++) number |= (block(2 * bit) > block(2 * bit + 1)) << bit;
  if (number >= pictures.length) return;
  let [squares, count] = [0, 0];
  for (let y = STEP; y < HEIGHT - 2 * STRIP; y += STEP) {
    for (let x = STEP; x < WIDTH - STEP; x += STEP, count++) squares += (luma(x, y) - pictures[number][y * WIDTH + x]) ** 2;
  }
  const laps = Math.floor((now / 1e3 * FRAME_RATE - number) / pictures.length);
  return [1e3 * (laps * pictures.length + number) / FRAME_RATE, 10 * Math.log10(255 ** 2 * count / (squares + 1))];
}
