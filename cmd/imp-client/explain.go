package main

import (
	"flag"

	"imp/internal/doctor"
)

func init() {
	register(command{
		name:    "explain",
		args:    "--owner USER --shell PATH [--json] [FILE]",
		summary: "Say whether this node would launch J, and launch nothing",
		example: "imp-client explain --owner flux --shell /usr/libexec/flux/flux-shell job.J",
		setup: func(flags *flag.FlagSet) func([]string) error {
			owner := flags.String("owner", "", "the `USER` who would call imp exec")
			shell := flags.String("shell", "", "the job shell's `PATH`, as the owner would give it")
			asJSON := flags.Bool("json", false, "print one JSON object")
			return func(args []string) error {
				if *owner == "" || *shell == "" {
					return usageError("--owner and --shell required")
				}
				return explain(*owner, *shell, args, *asJSON)
			}
		},
	})
}

func explain(name, shell string, args []string, asJSON bool) error {
	owner, err := doctor.Account(name)
	if err != nil {
		return err
	}
	request, err := readSavedRequest(args)
	if err != nil {
		return err
	}
	list, err := thisNode().Explain(doctor.Request{Owner: owner, Shell: shell, Input: request.Input, Envelope: request.Envelope})
	if err != nil {
		return err
	}
	return printFindings(list, asJSON, false, doctor.LaunchVerdict(list))
}
