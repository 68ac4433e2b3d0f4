// Helpers for the tests' conditions. All figures are from the browser's own getStats.

window.sleep = ms => new Promise(resolve => setTimeout(resolve, ms));

/** The inbound-rtp statistics of each section of a kind, in order. */
window.inbound = async kind => {
  const all = [...(await viewing.getStats()).values()].filter(stats => stats.type === 'inbound-rtp');
  const own = all.filter(stats => stats.kind === kind && stats.packetsReceived > 0);
  return own.sort((a, b) => a.ssrc - b.ssrc);
};

/** What arrives in the next `ms`. */
window.measure = async (ms, kind = 'video') => {
  const [before, start] = [await inbound(kind), performance.now()];
  await sleep(ms);
  const [after, time] = [await inbound(kind), performance.now() - start];
  return after.map((stats, index) => {
    const grown = key => (stats[key] ?? 0) - (before[index]?.[key] ?? 0);
    const kbps = 8 * grown('bytesReceived') / time;
    const loss = { lost: grown('packetsLost'), fec: grown('fecPacketsReceived'), freezes: grown('freezeCount') };
    return { ...loss, kbps, frames: grown('framesDecoded'), packets: grown('packetsReceived'), height: stats.frameHeight };
  });
};

window.choose = (input, value, event) => {
  input.value = value;
  input.dispatchEvent(new Event(event));
};

window.setCapacity = kbps => choose(document.getElementById('capacity_kbps'), kbps, 'input');

/** How many feedback reports the sender says that it has used. */
window.reports = () => Number(document.getElementById('state').textContent.match(/\d+/)?.[0] ?? 0);

window.publishAs = name => {
  document.getElementById('name').value = name;
  document.getElementById('pattern').click();
};

/** Sets the first tile's menu `height` or `frame-rate`. */
window.setCap = (menu, value) => choose(document.querySelector(`select.${menu}`), value, 'change');
