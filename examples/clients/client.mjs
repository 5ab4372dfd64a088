// Run a spiking network in Node, after `npm install` in this folder.
//
//     node client.mjs snn.onnx sample.bin      one call
//     node client.mjs step.onnx sample.bin 8   the step form, for 8 steps
//
// The model has one input and one output. sample.bin holds one sample as raw float32.
import { readFileSync } from "node:fs";
import ort from "onnxruntime-node";

const [model, file, steps = 1] = process.argv.slice(2);
const session = await ort.InferenceSession.create(model);

// All state starts as zeros. A free dimension may be 1, which broadcasts.
const feeds = {};
for (const { name, type, shape } of session.inputMetadata) {
  const sizes = shape.map((size) => (size > 0 ? size : 1));
  const Values = type === "int64" ? BigInt64Array : Float32Array;
  feeds[name] = new ort.Tensor(type, new Values(sizes.reduce((a, b) => a * b, 1)), sizes);
}
const [input, ...state] = session.inputNames;
const [output, ...nextState] = session.outputNames;
feeds[input].data.set(new Float32Array(new Uint8Array(readFileSync(file)).buffer));

for (let step = 0; step < Number(steps); step++) {
  const results = await session.run(feeds);
  console.log(results[output].data.join(" "));
  state.forEach((name, i) => (feeds[name] = results[nextState[i]]));
}
