package main

import (
	"bufio"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"imp/internal/cli/approver"
	"imp/internal/monitor/glome"
	"imp/internal/safetext"
)

const maxPastedChallenge = 1 << 20

func init() {
	register(command{
		name:    "approve",
		args:    "--key FILE [--yes] CHALLENGE|-",
		summary: "Show what a node's challenge asks for, and print the code that approves it",
		example: "# With -, paste the challenge or its URL when asked. That keeps it from your\n" +
			"# shell, which would act on any ' $ ; or & that the requester put in it.\n" +
			"imp-client approve --key approver.key -",
		setup: func(flags *flag.FlagSet) func([]string) error {
			keyFile := flags.String("key", "", "the `FILE` that keygen glome wrote")
			yes := flags.Bool("yes", false, "approve without asking at the terminal")
			return func(args []string) error {
				switch {
				case *keyFile == "":
					return usageError("--key required")
				case len(args) != 1:
					return usageError("one CHALLENGE required, or - to read it from stdin")
				}
				return approve(*keyFile, args[0], *yes)
			}
		},
	})
}

func approve(keyFile, challenge string, yes bool) error {
	key, err := readApproverKey(keyFile)
	if err != nil {
		return err
	}
	if challenge == "-" {
		if challenge, err = readChallenge(); err != nil {
			return err
		}
	}
	request, err := approver.ParseRequest(challenge)
	if err != nil {
		return err
	}
	code, err := key.Code(request)
	if err != nil {
		return err
	}
	// Backslashes are doubled so that no two messages look the same.
	show := func(s string) string { return safetext.Line(strings.ReplaceAll(s, `\`, `\\`)) }
	m := request.Message()
	summary := fmt.Sprintf("Host:   %s (%s)\nAction: %s\n", show(m.HostID), show(m.HostIDType), show(m.Action))
	fmt.Fprint(os.Stderr, summary)
	if !yes {
		if err := askApprover(summary); err != nil {
			return err
		}
	}
	_, err = fmt.Println(code)
	return err
}

// readApproverKey takes a pipe too, so that the key can be kept encrypted.
func readApproverKey(path string) (approver.PrivateKey, error) {
	file, err := os.Open(path)
	if err != nil {
		return approver.PrivateKey{}, err
	}
	defer file.Close()
	raw, err := io.ReadAll(io.LimitReader(file, glome.KeySize+1))
	if err != nil {
		return approver.PrivateKey{}, err
	}
	key, err := approver.ParsePrivateKey(raw)
	if err != nil {
		return approver.PrivateKey{}, fmt.Errorf("%s: %w", path, err)
	}
	if info, err := file.Stat(); err == nil && info.Mode().IsRegular() && info.Mode()&0o004 != 0 {
		note("warning: " + path + " is readable by everyone; hint: chmod 600 it")
	}
	return key, nil
}

// readChallenge reads stdin to its end. At a terminal it stops as soon as the
// lines make a challenge, or at an empty one.
func readChallenge() (string, error) {
	typed := onTerminal(os.Stdin)
	if typed {
		fmt.Fprint(os.Stderr, "Paste the challenge (an empty line ends it): ")
		defer discardTypeahead(os.Stdin) // the rest of a paste must not reach the shell
	}
	var text strings.Builder
	lines := bufio.NewReader(io.LimitReader(os.Stdin, maxPastedChallenge+1))
	for {
		line, err := lines.ReadString('\n')
		text.WriteString(line)
		switch {
		case text.Len() > maxPastedChallenge:
			return "", errors.New("challenge is longer than the limit of 1 MiB")
		case err == io.EOF || typed && line == "\n":
			return text.String(), nil
		case err != nil:
			return "", err
		case typed:
			if _, err := approver.ParseRequest(text.String()); err == nil {
				return text.String(), nil
			}
		}
	}
}

// askApprover takes the answer from the terminal alone, and only what is typed
// after the question: stdin and pasted text may come from the requester.
func askApprover(summary string) error {
	terminal, err := os.OpenFile("/dev/tty", os.O_RDWR, 0)
	if err != nil {
		return errors.New("no terminal to ask at; hint: --yes approves without asking")
	}
	defer terminal.Close()
	if err := discardTypeahead(terminal); err != nil {
		return fmt.Errorf("clearing the terminal's input: %w", err)
	}
	question := "Approve? [y/N] "
	if !onTerminal(os.Stderr) {
		question = summary + question
	}
	if _, err := terminal.WriteString(question); err != nil {
		return err
	}
	answer, err := bufio.NewReader(terminal).ReadString('\n')
	if err != nil {
		fmt.Fprintln(terminal)
	} else if word := strings.ToLower(strings.TrimSpace(answer)); word == "y" || word == "yes" {
		return nil
	}
	return errors.New("not approved")
}

func onTerminal(f *os.File) bool {
	_, err := unix.IoctlGetTermios(int(f.Fd()), unix.TCGETS)
	return err == nil
}

func discardTypeahead(terminal *os.File) error {
	return unix.IoctlSetInt(int(terminal.Fd()), unix.TCFLSH, unix.TCIFLUSH)
}
