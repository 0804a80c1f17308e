package main

import (
	"flag"

	"imp/internal/gateway"
	"imp/internal/gateway/httpsig"
)

func init() {
	register(command{
		name:    "keygen gateway",
		args:    "[--type TYPE] FILE",
		summary: "Write the gateway's new key to FILE; print its public key",
		example: "imp-client keygen gateway /etc/flux/imp-gateway/key.pem > gateway.pub",
		setup: func(flags *flag.FlagSet) func([]string) error {
			kind := flags.String("type", "ed25519", "the key's `TYPE`: ed25519 (the default), ecdsa-p256 or rsa")
			return func(args []string) error {
				algorithm, known := map[string]httpsig.Algorithm{"ed25519": httpsig.Ed25519, "ecdsa-p256": httpsig.ECDSAP256, "rsa": httpsig.RSAv15}[*kind]
				switch {
				case len(args) != 1:
					return usageError("one FILE required")
				case !known:
					return usageError("--type must be ed25519, ecdsa-p256 or rsa")
				}
				return gateway.CreateSigningKey(args[0], algorithm)
			}
		},
	})
}
