package testbed

import (
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"
)

// Sh runs a script as root, which must succeed, and returns its output.
func Sh(t *testing.T, script string) string {
	t.Helper()
	defer BackdateConfig()
	return Run(t, Root.Command("sh", "-euc", "PATH="+Prefix+"/bin:$PATH\n"+script), "").OK(t)
}

// Alter runs a script now, and another when the test ends.
func Alter(t *testing.T, script, undo string) {
	t.Helper()
	t.Cleanup(func() { Sh(t, undo) })
	Sh(t, script)
}

// Build runs a script in dir with the test's own environment and no limit on
// its time: it may have to download and compile.
func Build(t *testing.T, dir, script string, env ...string) string {
	t.Helper()
	cmd := exec.Command("bash", "-euc", script)
	cmd.Dir, cmd.Env = dir, append(append(os.Environ(), "MAKEFLAGS="), env...)
	output, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", script, err, output)
	}
	return string(output)
}

// ReadFile returns a file's content.
func ReadFile(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	Must(t, err)
	return string(data)
}

// RequireAll requires text to have each phrase.
func RequireAll(t *testing.T, text string, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(text, phrase) {
			t.Errorf("%q is missing from:\n%.3000s", phrase, text)
		}
	}
}

// FirstGroups returns the first group of each match.
func FirstGroups(pattern, text string) (found []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		found = append(found, match[1])
	}
	return found
}
