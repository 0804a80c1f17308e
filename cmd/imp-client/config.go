package main

import (
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"

	"imp/internal/cli"
	"imp/internal/config"
	"imp/internal/doctor/provenance"
	"imp/internal/hint"
	"imp/internal/safetext"
)

func init() {
	register(command{
		name:    "config",
		args:    "[--json]",
		summary: "Print the settings in force, and the file of each",
		example: "imp-client config",
		setup: func(flags *flag.FlagSet) func([]string) error {
			asJSON := flags.Bool("json", false, "print one JSON object")
			return func(args []string) error {
				if len(args) > 0 {
					return usageError(fmt.Sprintf("unexpected argument %q; imp-client doctor --config checks a file", args[0]))
				}
				return printConfig(*asJSON)
			}
		},
	})
}

func printConfig(asJSON bool) error {
	view, err := provenance.Load(config.Locate(os.LookupEnv))
	switch {
	case errors.Is(err, fs.ErrPermission):
		return hint.Add(err, "run it as root")
	case err != nil:
		return err
	case asJSON:
		line, err := json.Marshal(view)
		if err == nil {
			_, err = os.Stdout.Write(safetext.JSONLine(line))
		}
		return err
	}
	for _, warning := range view.Warnings {
		cli.Warn(warning)
	}
	return view.WriteTOML(os.Stdout)
}
