package main

import (
	"bytes"
	"cmp"
	"crypto/x509"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"net/http"
	"os"
	"strings"
	"time"

	"imp/internal/gateway/client"
	"imp/internal/gateway/endpoint"
	"imp/internal/gateway/hmacauth"
	"imp/internal/gateway/httpsig"
	"imp/internal/gateway/keyfile"
	"imp/internal/safetext"
)

func init() {
	register(command{
		name:    "request",
		args:    "--key PEM [--client-key FILE] [FLAGS] URL",
		summary: "Make a signed call to a gateway, check its signed answer, and print the body",
		example: "imp-client request --key gateway.pub --client-key portal.json --verify job.J http://127.0.0.1:8639/v1/verify\n" +
			"imp-client request --key gateway.pub --client-key security.json 'http://127.0.0.1:8639/v1/audit?limit=10'",
		setup: setupRequest,
	})
}

type requestFlags struct {
	key, clientKey, identity, caFile string
	data, j, save                    string
	header                           http.Header
	signedHeaders                    []string
	timeout                          time.Duration
}

func setupRequest(flags *flag.FlagSet) func([]string) error {
	f := requestFlags{header: http.Header{}}
	flags.StringVar(&f.key, "key", "", "the gateway's public key, in the file `PEM`")
	flags.StringVar(&f.clientKey, "client-key", "", "sign with the key in `FILE`, from keygen client")
	flags.StringVar(&f.identity, "identity", "", "the client's `NAME`, if that file has several")
	flags.StringVar(&f.caFile, "ca-file", "", "trust the authorities in `FILE`, not the system's")
	flags.StringVar(&f.data, "data", "", "POST the content of `FILE` (- for standard input)")
	flags.StringVar(&f.j, "verify", "", "POST the J in `FILE` (- for standard input) as {\"J\": ...}")
	flags.StringVar(&f.save, "save", "", "also write the whole answer to `FILE`, for verify-http")
	flags.DurationVar(&f.timeout, "timeout", time.Minute, "give up after this `TIME`, not 1m")
	flags.Func("header", "send the header `'NAME: VALUE'`", func(text string) error {
		name, value, found := strings.Cut(text, ":")
		if !found {
			return errors.New("the form is 'NAME: VALUE'")
		}
		f.header.Add(name, strings.TrimSpace(value))
		return nil
	})
	flags.Func("sign-headers", "also sign these `NAMES`, with commas: the gateway's hmac.headers",
		commaList(&f.signedHeaders, func(name string) (string, error) { return name, hmacauth.CheckHeaderName(name) }))
	return func(args []string) error {
		switch {
		case len(args) != 1:
			return usageError("one URL required")
		case f.key == "":
			return usageError("--key required: the public key that keygen gateway printed")
		case f.data != "" && f.j != "":
			return usageError("--data and --verify exclude each other")
		case f.timeout <= 0:
			return usageError("--timeout must be above zero")
		}
		return f.call(args[0])
	}
}

func (f requestFlags) call(address string) error {
	caller := client.Client{Header: f.header}
	var keyErr, signerErr, httpErr error
	caller.Key, keyErr = keyfile.Load(f.key, keyfile.Read, httpsig.ParsePublicKey)
	caller.Signer, signerErr = f.signer()
	caller.HTTP, httpErr = endpoint.NewClient(f.caFile, f.timeout)
	if err := cmp.Or(keyErr, signerErr, httpErr); err != nil {
		return err
	}
	method, body, err := f.content()
	if err != nil {
		return err
	}
	answer, err := caller.Call(method, address, body)
	if _, ok := errors.AsType[x509.UnknownAuthorityError](err); ok {
		return fmt.Errorf("%w; hint: name its authority with --ca-file", err)
	} else if err != nil {
		return err
	}
	if f.save != "" {
		if err := os.WriteFile(f.save, answer.SavedResponse(), 0o666); err != nil {
			return err
		}
	}
	if err := client.Failure(answer); err != nil {
		if caller.Signer == nil && answer.Status == http.StatusBadRequest {
			return fmt.Errorf("%w; hint: this route needs --client-key", err)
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

func (f requestFlags) signer() (*hmacauth.Signer, error) {
	if f.clientKey == "" {
		return nil, nil
	}
	keys, err := keyfile.Load(f.clientKey, keyfile.ReadSecret, hmacauth.ParseKeys)
	if err != nil {
		return nil, err
	}
	identity, all := f.identity, keys.Identities()
	if identity == "" && len(all) == 1 {
		identity = all[0]
	}
	secret, ok := keys.Newest(identity)
	if !ok {
		return nil, fmt.Errorf("%s has the identities %q; hint: choose one with --identity", f.clientKey, all)
	}
	return &hmacauth.Signer{Identity: identity, Secret: secret, Headers: f.signedHeaders}, nil
}

func (f requestFlags) content() (method string, body []byte, err error) {
	switch {
	case f.data != "":
		body, err = readMessageFile(f.data)
	case f.j != "":
		var saved savedRequest
		if saved, err = readSavedRequest([]string{f.j}); err == nil {
			body, err = json.Marshal(struct{ J string }{string(saved.J)})
		}
	default:
		return http.MethodGet, nil, nil
	}
	return http.MethodPost, body, err
}

func readMessageFile(name string) ([]byte, error) {
	return readOperand([]string{name}, 64<<20, errors.New("the input is larger than the limit of 64 MiB"))
}

// commaList makes a flag that adds to list each time that it is given.
func commaList[T any](list *[]T, parse func(string) (T, error)) func(string) error {
	return func(text string) error {
		for item := range strings.SplitSeq(text, ",") {
			value, err := parse(item)
			if err != nil {
				return err
			}
			*list = append(*list, value)
		}
		return nil
	}
}
