package main

import (
	"flag"
	"fmt"
	"os"

	"imp/internal/gateway"
)

func init() {
	register(command{
		name:    "connector status",
		args:    "[--config FILE] [NAME]",
		summary: "Show what holds connectors up, and the records set aside",
		example: "imp-client connector status billing",
		setup: func(flags *flag.FlagSet) func([]string) error {
			path := gatewayConfigFlag(flags)
			return func(args []string) error {
				if len(args) > 1 {
					return usageError("at most one NAME")
				}
				sound, err := gateway.PrintConnectors(os.Stdout, *path, args)
				if err == nil && !sound {
					return errReported
				}
				return err
			}
		},
	})
	register(command{
		name:    "connector resend",
		args:    "[--config FILE] NAME [ID...]",
		summary: "Send the records that a connector set aside again",
		example: "imp-client connector resend billing",
		setup: func(flags *flag.FlagSet) func([]string) error {
			path := gatewayConfigFlag(flags)
			return func(args []string) error {
				if len(args) == 0 {
					return usageError("NAME required")
				}
				queued, err := gateway.Resend(*path, args[0], args[1:])
				if err == nil {
					_, err = fmt.Printf("%d to send again\n", queued)
				}
				return err
			}
		},
	})
}
