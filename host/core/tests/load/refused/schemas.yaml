inputs:
  remote: {$ref: "https://example.com/schema.json"}
  file: {$ref: "file:///schema.json"}
  dialect: {$schema: "https://example.com/dialect"}
  backtracking: {type: string, pattern: "^(a+)+\\1$"}
  doubling: {allOf: [{items: {$ref: "#"}}, {items: {$ref: "#"}}]}
  invalid: {type: object, properties: {age: {minimum: ten}}}
  unfit: {type: integer, default: one}
  habit: {type: string, required: true}
  short: text
steps: {}
