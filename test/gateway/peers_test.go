package gateway

import (
	"encoding/json"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"testing"

	tb "imp/test/testbed"
)

func peer(t *testing.T, variable, what string) string {
	t.Helper()
	path := os.Getenv(variable)
	if path == "" {
		t.Skipf("%s is not set to %s", variable, what)
	}
	return path
}

func TestNpmVerifiesWhatWeSend(t *testing.T) {
	library := peer(t, "PEER_HTTP_MESSAGE_SIGNATURES", "the folder of npm's http-message-signatures")
	type message struct {
		Method  string      `json:"method,omitempty"`
		URL     string      `json:"url,omitempty"`
		Status  int         `json:"status,omitempty"`
		Headers http.Header `json:"headers"`
	}
	for _, c := range []struct{ keyType, settings string }{
		{"ed25519", ""}, {"ecdsa-p256", ""}, {"rsa", ""}, {"rsa", `signing-algorithm = "rsa-pss-sha512"`},
	} {
		t.Run(c.keyType+c.settings, func(t *testing.T) {
			s := newSite(t, "--type", c.keyType)
			standard, timeld := s.startReceiver(nil), s.startReceiver(nil)
			launch(t, tb.Guest.Sign(t, "{}"))
			s.start(c.settings + standard.table("standard") + timeld.table("timeld") + "profile = \"timeld\"\n")
			answer := must(s.client("security").Call("GET", s.url("/v1/audit"), nil))
			messages := []message{{Status: answer.Status, Headers: answer.Header}}
			for _, r := range []*receiver{standard, timeld} {
				p := r.await(1)[0]
				messages = append(messages, message{Method: p.Method, URL: r.URL + p.Target, Headers: p.Header})
			}
			for _, m := range messages {
				text := string(must(json.Marshal(m)))
				for want, input := range map[string]string{"true\n": text, "false\n": strings.Replace(text, "application/json", "text/plain", 1)} {
					if got := tb.Run(t, exec.Command("node", "testdata/verify.js", library, s.path("gateway.pub")), input).OK(t); got != want {
						t.Errorf("got %q for %s", got, input)
					}
				}
			}
		})
	}
}

func TestTurnstilesClientIsAccepted(t *testing.T) {
	checkout := peer(t, "PEER_TURNSTILE", "a checkout of rapid7/turnstile with its node_modules")
	s := newSite(t).start("")
	j := tb.Input(tb.Guest.Sign(t, "{}"))
	call := func(secret string) string {
		result := tb.Run(t, exec.Command("node", checkout+"/bin/turnt", s.url("/v1/verify?b=2&a=%20x"), "--method=POST", "--payload="+j, "--identity=portal", "--secret="+secret), "")
		return result.Stdout + result.Stderr
	}
	if out := call("guess"); strings.Contains(s.log(), "msg=verified") || !strings.Contains(s.log(), "status=401") {
		t.Fatal(out)
	}
	if out := call(s.client("portal").Signer.Secret); !strings.Contains(out, "alice") {
		t.Fatal(out)
	}
}
