// Verifies one message with npm's http-message-signatures.
// Usage: node verify.js PACKAGE_FOLDER PUBLIC_KEY_FILE < message.json
'use strict';
const fs = require('node:fs');
const { httpbis, createVerifier } = require(process.argv[2]);

const key = fs.readFileSync(process.argv[3], 'utf8');
const config = {
  keyLookup: async ({ alg }) => ({ verify: createVerifier(key, alg) }),
  requiredParams: ['created', 'keyid', 'alg'],
  requiredFields: ['content-type', 'content-digest'],
};
httpbis.verifyMessage(config, JSON.parse(fs.readFileSync(0, 'utf8'))).then((verified) => console.log(verified));
