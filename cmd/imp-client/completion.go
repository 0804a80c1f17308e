package main

import (
	"flag"
	"fmt"
	"regexp"
	"strings"

	"imp/internal/cli/completion"
)

func init() {
	register(command{
		name:    "completion",
		args:    "bash|zsh",
		summary: "Print the completion script for bash or zsh",
		example: "source <(imp-client completion bash)",
		setup:   func(*flag.FlagSet) func([]string) error { return printCompletion },
	})
}

func printCompletion(args []string) error {
	script := map[string]func([]completion.Command) string{"bash": completion.Bash, "zsh": completion.Zsh}[strings.Join(args, " ")]
	if script == nil {
		return usageError("one shell required, bash or zsh")
	}
	var described []completion.Command
	for _, c := range commands {
		described = append(described, c.describe())
	}
	_, err := fmt.Print(script(described))
	return err
}

// describe takes what to complete from the placeholders in the command's help.
func (c command) describe() completion.Command {
	d := completion.Command{Name: c.name, Summary: c.summary}
	if words := strings.Fields(c.args); len(words) > 0 && (len(words) == 1 || !valuedFlag.MatchString(words[len(words)-2])) {
		d.Operand = valueFor(strings.Trim(words[len(words)-1], "[]."))
	}
	flags := flag.NewFlagSet(c.name, flag.ContinueOnError)
	c.setup(flags)
	flags.VisitAll(func(f *flag.Flag) {
		placeholder, usage := flag.UnquoteUsage(f)
		d.Flags = append(d.Flags, completion.Flag{Name: f.Name, Summary: usage, Value: valueFor(placeholder)})
	})
	return d
}

var (
	valuedFlag = regexp.MustCompile(`--[-a-z]+$`)
	choice     = regexp.MustCompile(`^[a-z]+(\|[a-z]+)+$`)
)

func valueFor(placeholder string) completion.Value {
	switch placeholder {
	case "":
		return completion.Value{}
	case "FILE", "PATH", "PEM":
		return completion.Value{Kind: completion.File}
	case "USER", "USERS":
		return completion.Value{Kind: completion.User}
	case "COMMAND":
		return completion.Value{Kind: completion.Program}
	}
	if choice.MatchString(placeholder) {
		return completion.Value{Kind: completion.Choice, Words: strings.Split(placeholder, "|")}
	}
	return completion.Value{Kind: completion.Free}
}
