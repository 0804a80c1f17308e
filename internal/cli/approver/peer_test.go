package approver

import (
	"encoding/base64"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"imp/internal/glome"
)

// TestAgainstGoogle needs PEER_GLOME, the path of google/glome's command-line tool.
func TestAgainstGoogle(t *testing.T) {
	tool := os.Getenv("PEER_GLOME")
	if tool == "" {
		t.Skip("PEER_GLOME does not name Google's glome tool")
	}
	google := func(stdin string, args ...string) string {
		t.Helper()
		cmd := exec.Command(tool, args...)
		cmd.Stdin, cmd.Stderr = strings.NewReader(stdin), t.Output()
		out, err := cmd.Output()
		if err != nil {
			t.Fatalf("glome %q: %v", args, err)
		}
		return string(out)
	}
	file := func(content string) string {
		path := filepath.Join(t.TempDir(), "key")
		if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		return path
	}

	theirs, ours := must(ParsePrivateKey([]byte(google("", "genkey")))), must(GenerateKey())
	for _, key := range []PrivateKey{theirs, ours} {
		if got := google(string(key.Bytes()), "pubkey"); got != key.PublicText()+"\n" {
			t.Errorf("their public key is %q, ours %s", got, key.PublicText())
		}
	}
	approverFile, approverPublic := file(string(ours.Bytes())), file(ours.PublicText())

	// Our node, their approver.
	r := rand.New(rand.NewPCG(3, 4))
	for range 50 {
		m, o := randomExchange(r)
		c := must(glome.NewChallenge(ours.Public(), m, o))
		if err := c.Check(google("", "login", "--key", approverFile, c.String()), glome.CodeLength); err != nil {
			t.Errorf("%s: %v", c, err)
		}
	}

	// Their node, our approver: they tag the message, and verify our code.
	nodeFile, node := file(string(theirs.Bytes())), theirs.Public()
	for encoded := range spellings {
		tag := must(base64.URLEncoding.DecodeString(google(encoded, "tag", "--key", nodeFile, "--peer", approverPublic)))
		handshake := base64.URLEncoding.EncodeToString(slices.Concat([]byte{glome.IndexFlag | 1}, node[:], tag))
		code, err := answer(ours, "v2/"+handshake+"/"+encoded+"/")
		if err != nil {
			t.Fatalf("%s: %v", encoded, err)
		}
		google(encoded, "verify", "--key", nodeFile, "--peer", approverPublic, "--tag="+code)
	}
}
