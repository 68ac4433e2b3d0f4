import { addLinkSliders, attempt, connect } from './lab.js';

const viewing = window.viewing = new RTCPeerConnection({ bundlePolicy: 'max-bundle' });
const { receiver } = viewing.addTransceiver('video', { direction: 'recvonly' });
document.querySelector('video').srcObject = new MediaStream([receiver.track]);
attempt('page', connect('whep', viewing).then(session => addLinkSliders(document.getElementById('link'), session)));
