package main

import (
	"flag"
	"fmt"
	"os"

	"imp/internal/config"
	"imp/internal/config/tomlfile"
	"imp/internal/doctor"
	"imp/internal/doctor/checklist"
)

func init() {
	register(command{
		name:    "doctor",
		args:    "[--json] [--config FILE]",
		summary: "Check this node, and say how to mend each fault",
		example: "sudo imp-client doctor\nimp-client doctor --config imp.toml.new",
		setup: func(flags *flag.FlagSet) func([]string) error {
			asJSON := flags.Bool("json", false, "print one JSON object")
			var candidate []string
			flags.Func("config", "check only `FILE`, which need not be installed, and what it names", func(path string) error {
				candidate = append(candidate, path)
				return nil
			})
			return func(args []string) error {
				if len(args) > 0 {
					return usageError(fmt.Sprintf("unexpected argument %q; a file goes after --config", args[0]))
				}
				list, err := examine(candidate)
				if err != nil {
					return err
				}
				return printFindings(list, *asJSON, fmt.Sprintf("faults: %d, warnings: %d, skipped: %d",
					list.Count(checklist.Fault), list.Count(checklist.Warning), list.Count(checklist.Skipped)))
			}
		},
	})
}

func thisNode() doctor.Node {
	return doctor.Node{Imp: installedPath("imp"), Shell: installedPath(libexecFromBin + "/imp-shell"), Source: config.Locate(os.LookupEnv)}
}

func examine(candidate []string) (*checklist.List, error) {
	if len(candidate) == 0 {
		return thisNode().Examine(), nil
	}
	data, err := readOperand(candidate, tomlfile.MaxSize, fmt.Errorf("%s: larger than the limit of 4 MiB", candidate[0]))
	if err != nil {
		return nil, err
	}
	return thisNode().ExamineFile(candidate[0], data), nil
}

func printFindings(list *checklist.List, asJSON bool, verdict string) (err error) {
	if asJSON {
		err = list.WriteJSON(os.Stdout)
	} else {
		colour := onTerminal(os.Stdout) && os.Getenv("NO_COLOR") == "" && os.Getenv("TERM") != "dumb"
		err = list.WriteText(os.Stdout, verdict, colour)
	}
	if err == nil && list.Count(checklist.Fault) > 0 {
		return errReported
	}
	return err
}
