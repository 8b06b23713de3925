package main

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"example.com/flutecast/internal/textenc"
	"example.com/flutecast/mcdata"
	"example.com/flutecast/mcdata/wire"
)

// mcdataFlags are those that every mcdata command takes.
type mcdataFlags struct {
	server, token, tokenFile, ca string
	json                         bool
}

func newMCDataCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "mcdata",
		Short: "Send files and messages to users and groups, as an MCData client",
		Long: `Send files and messages to users and groups as a client of Mission Critical Data (MCData), through
a server such as 'flutecast serve', or with --off-network straight to the clients nearby.`,
		Example: `# Receive files and messages, as the user whose token is in a file.
flutecast mcdata listen --out inbox --server http://server:8080 --token-file bob.token
# Send a file to a group, and see who has it.
flutecast mcdata send map.pdf --group sip:fire@example.org --wait --token-file ann.token`,
		Args: cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			return usagef("name a command: send, message, session, listen, offers, accept, reject, download, status, alias or cancel")
		},
	}
	f := new(mcdataFlags)
	flags := cmd.PersistentFlags()
	flags.StringVar(&f.server, "server", "", "the server's `URL` (default $FLUTECAST_SERVER, or http://127.0.0.1:8080)")
	flags.StringVar(&f.token, "token", "", "the user's `TOKEN` (default $FLUTECAST_TOKEN)")
	flags.StringVar(&f.tokenFile, "token-file", "", "read the token from this `FILE`")
	flags.StringVar(&f.ca, "ca", "", "trust the certificates in this PEM `FILE` for an https server")
	flags.BoolVar(&f.json, "json", false, "print results as JSON lines")
	cmd.MarkFlagsMutuallyExclusive("token", "token-file")
	cmd.AddCommand(
		newMCDataSendCommand(f),
		newMCDataMessageCommand(f),
		newMCDataSessionCommand(f),
		newMCDataListenCommand(f),
		newMCDataOffersCommand(f),
		newMCDataAnswerCommand(f, "accept", wire.Accepted, "Accept a file that was offered; a running listen then downloads it"),
		newMCDataAnswerCommand(f, "reject", wire.Rejected, "Reject a file that was offered"),
		newMCDataDownloadCommand(f),
		newMCDataStatusCommand(f),
		newMCDataAliasCommand(f),
		newMCDataCancelCommand(f),
	)
	return cmd
}

func (f *mcdataFlags) client() (*mcdata.Client, error) {
	c := &mcdata.Client{
		URL:   cmp.Or(f.server, os.Getenv("FLUTECAST_SERVER"), "http://127.0.0.1:8080"),
		Token: cmp.Or(f.token, os.Getenv("FLUTECAST_TOKEN")),
	}
	if u, err := url.Parse(c.URL); err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" {
		return nil, usagef("--server %q is not a URL such as http://127.0.0.1:8080", c.URL)
	}
	if f.tokenFile != "" {
		text, err := readTextFile(f.tokenFile)
		if err != nil {
			return nil, fmt.Errorf("--token-file: %w", err)
		}
		c.Token = string(text)
	}
	if c.Token = strings.TrimSpace(c.Token); c.Token == "" || len(strings.Fields(c.Token)) > 1 {
		return nil, usagef("give the user's token, one word, with --token, --token-file or FLUTECAST_TOKEN")
	}
	// HTTP/2 would put an emergency on one connection with the large files.
	transport := http.DefaultTransport.(*http.Transport).Clone()
	transport.Protocols, transport.TLSClientConfig, transport.TLSNextProto, transport.MaxIdleConnsPerHost = new(http.Protocols), nil, nil, 8
	transport.Protocols.SetHTTP1(true)
	c.HTTP = &http.Client{Transport: transport}
	if f.ca != "" {
		pem, err := readTextFile(f.ca)
		if err != nil {
			return nil, fmt.Errorf("--ca: %w", err)
		}
		roots := x509.NewCertPool()
		if !roots.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("--ca: %s holds no PEM certificate", f.ca)
		}
		transport.TLSClientConfig = &tls.Config{RootCAs: roots}
	}
	return c, nil
}

func readTextFile(path string) ([]byte, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	return textenc.ToUTF8(text)
}
