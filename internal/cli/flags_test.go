package cli

import (
	"errors"
	"flag"
	"fmt"
	"strings"
	"testing"
)

func parse(line string) (got string, err error) {
	flags := flag.NewFlagSet("", flag.ContinueOnError)
	key, once := flags.String("key", "", "the `FILE`"), flags.Bool("once", false, "")
	var users []string
	flags.Func("user", "`USERS`", func(user string) error {
		if users = append(users, user); user == "eve" {
			return errors.New("no such user")
		}
		return nil
	})
	parsed, err := ParseFlags(flags, []string{"user"}, strings.Fields(line))
	return fmt.Sprint(*key, " ", *once, users, parsed.Operands, parsed.Warnings), err
}

func TestParseFlags(t *testing.T) {
	for line, want := range map[string]string{
		"--key a x -once":             "a true [] [x] []",
		"-key=a=b --once=false -":     "a=b false [] [-] []",
		"--key - x -- --once --":      "- false [] [x --once --] []",
		"--key -x":                    "-x false [] [] []",
		"--key=--once":                "--once false [] [] []",
		"--user a --key k --user b":   "k false [a b] [] []",
		"--key a --once -once -key a": "a true [] [] []",
		"--key a --key b":             `b false [] [] [--key is repeated, and only the last counts: "b", not "a"]`,
		"--key=":                      " false [] [] [--key has an empty value]",
		"—once":                       ` false [] [—once] ["—once" begins with a long dash, so it is no flag; hint: type --]`,
	} {
		if got, err := parse(line); got != want || err != nil {
			t.Errorf("%s: got %s, %v; want %s", line, got, err, want)
		}
	}
}

func TestMistakesAreNamedAsTyped(t *testing.T) {
	for line, want := range map[string]string{
		"--job 7":       "unknown flag --job",
		"-j=7":          "unknown flag -j",
		"---key a":      "unknown flag ---key; hint: did you mean --key?",
		"--usre a":      "unknown flag --usre; hint: did you mean --user?",
		"--=":           "unknown flag --",
		"--key":         "--key needs a value: --key FILE",
		"--key --once":  "--key needs a value: --key FILE",
		"--key -- true": "--key needs a value: --key FILE",
		"--once=please": "--once takes no value",
		"--user eve":    `--user "eve": no such user`,
		"x -h":          flag.ErrHelp.Error(),
	} {
		if _, err := parse(line); err == nil || err.Error() != want {
			t.Errorf("%s: got %v, want %s", line, err, want)
		}
	}
}
