// How jco bundles a plugin: with this copy of the SDK, whether or not npm has installed one.

export default {
  external: [/^backstitch:/],
  transform: { target: "es2024" },
  resolve: { alias: { "backstitch-sdk": `${import.meta.dirname}/../index.js` } },
};
