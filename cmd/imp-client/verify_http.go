package main

import (
	"flag"
	"slices"

	"imp/internal/gateway/client"
)

func init() {
	register(command{
		name:    "verify-http",
		args:    "--key PEM [--scheme http] FILE",
		summary: "Check the signature of a saved HTTP request or response",
		example: "curl -si http://127.0.0.1:8639/healthz | imp-client verify-http --key gateway.pub -",
		setup: func(flags *flag.FlagSet) func([]string) error {
			key := flags.String("key", "", "the signer's public key, in the file `PEM`")
			scheme := flags.String("scheme", "", "the `SCHEME` that a request was sent with, if it was not https")
			return func(args []string) error {
				switch {
				case len(args) != 1 || *key == "":
					return usageError("--key and one FILE required")
				case !slices.Contains([]string{"", "http", "https"}, *scheme):
					return usageError("--scheme must be http or https")
				}
				return client.VerifySaved(*key, *scheme, args[0])
			}
		},
	})
}
