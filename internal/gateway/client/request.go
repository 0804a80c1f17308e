package client

import (
	"bytes"
	"cmp"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"time"

	"imp/internal/cli"
	"imp/internal/gateway/hmacauth"
	"imp/internal/gateway/httpsig"
	"imp/internal/hint"
	"imp/internal/safetext"
)

// A Request is a call as a person describes it: by files. Only KeyFile and Timeout are required.
type Request struct {
	KeyFile                 string // the gateway's public key
	ClientKeyFile, Identity string
	CAFile                  string
	DataFile, JFile         string // either makes it a POST
	SaveFile                string // for the whole answer
	Header                  http.Header
	SignedHeaders           []string
	Timeout                 time.Duration
}

// Print makes the call, and prints the body of an answer of status 200.
func (r Request) Print(address string) error {
	caller := Client{Header: r.Header}
	var keyErr, signerErr, httpErr error
	caller.Key, keyErr = cli.Load(r.KeyFile, cli.ReadText, httpsig.ParsePublicKey)
	caller.Signer, signerErr = r.signer()
	caller.HTTP, httpErr = NewHTTP(r.CAFile, r.Timeout)
	if err := cmp.Or(keyErr, signerErr, httpErr); err != nil {
		return err
	}
	r.warnOfUnused()
	if doubt := Doubt(address); doubt != "" {
		cli.Warn(doubt)
	}
	method, body, err := r.content()
	if err != nil {
		return err
	}
	answer, err := caller.Call(method, address, body)
	if _, ok := errors.AsType[x509.UnknownAuthorityError](err); ok {
		return hint.Add(err, "name its authority with --ca-file")
	} else if err != nil {
		return err
	}
	if r.SaveFile != "" {
		if err := os.WriteFile(r.SaveFile, answer.SavedResponse(), 0o666); err != nil {
			return err
		}
	}
	if err := Failure(answer); err != nil {
		if caller.Signer == nil && answer.Status == http.StatusBadRequest {
			return hint.Add(err, "this route needs --client-key")
		}
		return err
	}
	var out []byte
	for line := range bytes.Lines(answer.Body) {
		out = append(out, safetext.JSONLine(bytes.TrimSuffix(line, []byte("\n")))...)
	}
	_, err = os.Stdout.Write(out)
	return err
}

// warnOfUnused names what was asked for, and will not be in the call.
func (r Request) warnOfUnused() {
	computed := []string{"Content-Length", "Transfer-Encoding"}
	if r.ClientKeyFile != "" {
		computed = append(computed, "Authorization", "Date", "Digest")
	} else if r.Identity != "" || len(r.SignedHeaders) > 0 {
		cli.Warn("--identity and --sign-headers do nothing without --client-key")
	}
	for _, name := range computed {
		if len(r.Header[name]) > 0 {
			cli.Warn("the header " + name + " is computed, and yours is not sent")
		}
	}
	for _, name := range []string{"Host", "User-Agent"} {
		if len(r.Header[name]) > 1 {
			cli.Warn("the header " + name + " is repeated, and only the first is sent")
		}
	}
}

func (r Request) signer() (*hmacauth.Signer, error) {
	if r.ClientKeyFile == "" {
		return nil, nil
	}
	keys, err := cli.Load(r.ClientKeyFile, cli.ReadSecret, hmacauth.ParseKeys)
	if err != nil {
		return nil, err
	}
	identity, all := r.Identity, keys.Identities()
	if identity == "" && len(all) == 1 {
		identity = all[0]
	}
	secret, ok := keys.Newest(identity)
	if !ok {
		return nil, hint.Add(fmt.Errorf("%s has the identities %q", r.ClientKeyFile, all), "choose one with --identity")
	}
	return &hmacauth.Signer{Identity: identity, Secret: secret, Headers: r.SignedHeaders}, nil
}

func (r Request) content() (method string, body []byte, err error) {
	switch {
	case r.DataFile != "":
		body, err = readMessageFile(r.DataFile)
	case r.JFile != "":
		var saved cli.SavedJ
		if saved, err = cli.ReadJ(r.JFile); err == nil {
			body, err = json.Marshal(struct{ J string }{string(saved.J)})
		}
	default:
		return http.MethodGet, nil, nil
	}
	return http.MethodPost, body, err
}

func readMessageFile(name string) ([]byte, error) {
	return cli.ReadInput(name, 64<<20, errors.New("the input is larger than the limit of 64 MiB"))
}
