package main

import (
	"flag"
	"fmt"
	"os"

	"imp/internal/cli"
	"imp/internal/config"
	"imp/internal/doctor"
	"imp/internal/gateway"
)

func init() {
	register(command{
		name:    "serve",
		args:    "[--config FILE] [--check]",
		summary: "Run the gateway, which checks users' signatures over HTTP",
		example: "imp-client serve --check && systemctl enable --now imp-gateway.service",
		setup: func(flags *flag.FlagSet) func([]string) error {
			path := gatewayConfigFlag(flags)
			check := flags.Bool("check", false, "check the settings, the key files and the state, and exit")
			return func(args []string) error {
				if len(args) > 0 {
					return usageError(fmt.Sprintf("unexpected argument %q; a file goes after --config", args[0]))
				}
				source := config.Locate(os.LookupEnv)
				if *check {
					return checkGateway(*path, source)
				}
				return gateway.Run(*path, source)
			}
		},
	})
}

func gatewayConfigFlag(flags *flag.FlagSet) *string {
	return flags.String("config", gateway.DefaultConfigPath(), "the gateway's settings are in `FILE`, not "+gateway.DefaultConfigPath())
}

func checkGateway(path string, source config.Source) error {
	settings, err := gateway.Load(path, source)
	if err != nil {
		return err
	}
	warnings, err := doctor.CheckGateway(settings)
	for _, warning := range warnings {
		cli.Warn(warning.Error())
	}
	if err != nil {
		return err
	}
	_, err = fmt.Println("ok:", settings.Summary())
	return err
}
