package approver

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"imp/internal/cli"
	"imp/internal/glome"
	"imp/internal/hint"
	"imp/internal/safetext"
)

const (
	maxPastedChallenge = 1 << 20
	maxKeyFile         = 4 << 10
)

// Approve shows what challenge asks for and, if the person at the terminal agrees
// or yes is set, prints the code. The challenge "-" is read from stdin.
func Approve(keyFile, challenge string, yes bool) error {
	key, err := readKey(keyFile)
	if err != nil {
		return err
	}
	if challenge == "-" {
		if challenge, err = readChallenge(); err != nil {
			return err
		}
	}
	if _, err := cli.Text([]byte(challenge)); err != nil {
		return fmt.Errorf("the challenge is %w", err)
	}
	request, err := ParseRequest(challenge)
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
		if err := ask(summary); err != nil {
			return err
		}
	}
	_, err = fmt.Println(code)
	return err
}

// readKey takes a pipe too, so that the key can be kept encrypted.
func readKey(path string) (PrivateKey, error) {
	file, err := os.Open(path)
	if err != nil {
		return PrivateKey{}, err
	}
	defer file.Close()
	raw, err := io.ReadAll(io.LimitReader(file, maxKeyFile))
	if err != nil {
		return PrivateKey{}, err
	}
	key, err := ParsePrivateKey(raw)
	if err != nil {
		return PrivateKey{}, fmt.Errorf("%s: %w", path, err)
	}
	if info, err := file.Stat(); err == nil && info.Mode().IsRegular() && info.Mode()&0o004 != 0 {
		cli.Advise(path+" is readable by everyone", "chmod 600 it")
	}
	return key, nil
}

// readChallenge reads stdin to its end. At a terminal it stops as soon as the
// lines make a challenge, or at an empty one after some text.
func readChallenge() (string, error) {
	typed := cli.OnTerminal(os.Stdin)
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
		case err == io.EOF || typed && line == "\n" && glome.Trim(text.String()) != "":
			return text.String(), nil
		case err != nil:
			return "", err
		case typed:
			if _, err := ParseRequest(text.String()); err == nil {
				return text.String(), nil
			}
		}
	}
}

// ask takes the answer from the terminal alone, and only what is typed
// after the question: stdin and pasted text may come from the requester.
func ask(summary string) error {
	terminal, err := os.OpenFile("/dev/tty", os.O_RDWR, 0)
	if err != nil {
		return hint.New("no terminal to ask at", "--yes approves without asking")
	}
	defer terminal.Close()
	if err := discardTypeahead(terminal); err != nil {
		return fmt.Errorf("clearing the terminal's input: %w", err)
	}
	question := "Approve? [y/N] "
	if !cli.OnTerminal(os.Stderr) {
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

func discardTypeahead(terminal *os.File) error {
	return unix.IoctlSetInt(int(terminal.Fd()), unix.TCFLSH, unix.TCIFLUSH)
}
