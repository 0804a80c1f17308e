package main

import (
	"flag"

	"imp/internal/gateway"
	"imp/internal/gateway/hmacauth"
)

func init() {
	register(command{
		name:    "keygen client",
		args:    "[--add-to FILE] NAME",
		summary: "Print a key file with a new secret for the client NAME",
		example: "imp-client keygen client portal --add-to /etc/flux/imp-gateway/clients.json > portal.json",
		setup: func(flags *flag.FlagSet) func([]string) error {
			path := flags.String("add-to", "", "also add it to the gateway's client-keys `FILE`, beside any secret that NAME has")
			return func(args []string) error {
				if len(args) != 1 {
					return usageError("one NAME required")
				}
				if err := hmacauth.CheckIdentity(args[0]); err != nil {
					return usageError(err.Error())
				}
				return gateway.CreateClient(args[0], *path)
			}
		},
	})
}
