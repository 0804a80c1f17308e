// Command imp-client is the unprivileged side of imp: everything that people
// type, and the HTTP gateway. Each command registers itself from its own file.
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"

	"imp/internal/cli"
	"imp/internal/config"
	"imp/internal/hint"
	_ "imp/internal/privsep/clone3"
	"imp/internal/safetext"
)

// A command is one subcommand. Its name may have two words, as in "keygen glome".
type command struct {
	name    string
	args    string // the synopsis after the name
	summary string
	example string
	// lists names the flags that add up when they are repeated.
	lists []string
	// doubt, if set, warns of a command line that may not mean what it says.
	doubt func(cli.CommandLine)
	// setup declares the flags, and returns what to run on the remaining arguments.
	setup func(flags *flag.FlagSet) func(args []string) error
}

var commands []command // in order of name

func register(c command) {
	commands = append(commands, c)
	slices.SortFunc(commands, func(a, b command) int { return strings.Compare(a.name, b.name) })
}

// A usageError is a mistake on the command line. It gives exit status 2; any
// other error gives 1.
type usageError string

func (e usageError) Error() string { return string(e) }

// errReported gives exit status 1 after a command has printed its own findings.
var errReported = errors.New("failure already reported")

func main() {
	err := dispatch(os.Args[min(1, len(os.Args)):])
	if err == nil {
		return
	}
	if !errors.Is(err, errReported) {
		note(err.Error())
	}
	if _, ok := errors.AsType[usageError](err); ok {
		os.Exit(2)
	}
	os.Exit(1)
}

// note prints one line for a person on stderr.
func note(text string) { fmt.Fprintln(os.Stderr, "imp-client:", safetext.Line(text)) }

func dispatch(args []string) error {
	if len(args) == 0 {
		return hint.Add(usageError("command required"), "imp-client --help")
	}
	switch args[0] {
	case "--version", "version":
		if len(args) > 1 {
			cli.Warn(fmt.Sprintf("%q is ignored", args[1]))
		}
		fmt.Println("imp-client v" + config.Version)
		return nil
	case "--help", "-h", "help":
		if len(args) > 1 {
			return dispatch(append(args[1:], "--help"))
		}
		printOverview(commands)
		return nil
	}
	var group []command
	for _, c := range commands {
		words := strings.Fields(c.name)
		if len(args) >= len(words) && slices.Equal(args[:len(words)], words) {
			return c.run(args[len(words):])
		}
		if words[0] == args[0] {
			group = append(group, c)
		}
	}
	switch {
	case len(group) == 0:
		return hint.Add(usageError(fmt.Sprintf("unknown command %q", args[0])), "imp-client --help")
	case slices.Contains(args, "--help") || slices.Contains(args, "-h"):
		printOverview(group)
		return nil
	}
	cause := args[0] + " needs a kind"
	if len(args) > 1 && !strings.HasPrefix(args[1], "-") {
		cause += fmt.Sprintf(", and %q is none", args[1])
	}
	return hint.Add(usageError(cause), "imp-client %s --help", args[0])
}

func (c command) run(args []string) error {
	flags := flag.NewFlagSet(c.name, flag.ContinueOnError)
	action := c.setup(flags)
	line, err := cli.ParseFlags(flags, c.lists, args)
	if errors.Is(err, flag.ErrHelp) {
		c.printHelp(flags)
		return nil
	}
	if err == nil {
		for _, warning := range line.Warnings {
			cli.Warn(warning)
		}
		if c.doubt != nil {
			c.doubt(line)
		}
		err = action(line.Operands)
		if _, ok := errors.AsType[usageError](err); !ok {
			return err
		}
	}
	cause, step := hint.Split(err)
	switch {
	case step != "":
	case len(line.Late) > 0 && strings.Contains(c.args, "-- COMMAND"):
		step = "if that flag is the command's, put -- before the command"
	default:
		step = "imp-client " + c.name + " --help"
	}
	return hint.Add(usageError(c.name+": "+cause), "%s", step)
}
