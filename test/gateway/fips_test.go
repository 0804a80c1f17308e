package gateway

import (
	"crypto/fips140"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"strings"
	"testing"

	tb "imp/test/testbed"
)

// strict runs imp-client in the site's folder, with only FIPS-approved algorithms allowed.
func (s *site) strict(args ...string) tb.Result {
	s.t.Helper()
	cmd := tb.Root.Command(tb.Client, args...)
	cmd.Dir, cmd.Env = s.dir, append(cmd.Env, "GODEBUG=fips140=only")
	return tb.Run(s.t, cmd, "")
}

func TestStrictFIPSModeRefusesAShortSecret(t *testing.T) {
	s := newSite(t)
	s.write("gateway.toml", baseConfig+rolesConfig)
	s.write("clients.json", `{"portal": "13 characters", "security": "fourteen bytes"}`)
	s.strict("serve", "--check", "--config", "gateway.toml").Refused(t, "FIPS 140-only mode", `"portal"`, "hint: ")
	s.strict("request", "--key", "gateway.pub", "--client-key", "clients.json", "--identity", "portal", "http://127.0.0.1:1/").
		Refused(t, "FIPS 140-only mode")

	s.write("clients.json", `{"portal": "fourteen bytes", "security": "fourteen bytes"}`)
	s.strict("serve", "--check", "--config", "gateway.toml").OK(t)
}

func TestStrictFIPSModeRefusesAShortRSAKey(t *testing.T) {
	s := newSite(t)
	var key *rsa.PrivateKey
	fips140.WithoutEnforcement(func() { key = must(rsa.GenerateKey(rand.Reader, 1024)) })
	block := &pem.Block{Type: "RSA PUBLIC KEY", Bytes: x509.MarshalPKCS1PublicKey(&key.PublicKey)}
	s.write("short.pub", string(pem.EncodeToMemory(block)))
	s.write("answer.http", "HTTP/1.1 200 OK\r\n\r\n")
	s.strict("verify-http", "--key", "short.pub", "answer.http").Refused(t, "FIPS 140-only mode", "1024 bits")
}

// An unknown identity is checked against a decoy, which must be long enough too.
func TestStrictFIPSGatewayAnswersAStranger(t *testing.T) {
	s := newSite(t)
	s.env = []string{"GODEBUG=fips140=only"}
	s.start("")
	stranger := s.client("security")
	s.expect(stranger, "GET /v1/audit", "", 200, "")
	stranger.Signer.Identity, stranger.Signer.Secret = "nobody", strings.Repeat("s", 20)
	s.expect(stranger, "GET /v1/audit", "", 401, "unknown identity")
}
