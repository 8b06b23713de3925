package main

import (
	"encoding/json"
	"fmt"
	"path/filepath"

	"github.com/spf13/cobra"

	"example.com/flutecast/internal/textenc"
	"example.com/flutecast/internal/trust"
)

func newKeygenCommand() *cobra.Command {
	var (
		dir    string
		asJSON bool
	)
	cmd := &cobra.Command{
		Use:   "keygen --out DIR",
		Short: "Make keys for signing and encrypting files",
		Long: `Make keys for signing and encrypting files: an Ed25519 key pair (sign.key, sign.pub) and an
age identity (group.key). A key that exists is never overwritten.`,
		Example: `# Make the keys, once.
flutecast keygen --out keys
# Sign and encrypt at the sender.
flutecast send report.pdf --iface eth0 --sign keys/sign.key --key keys/group.key
# Check and decrypt at each receiver, which needs sign.pub and group.key.
flutecast recv --out inbox --iface eth0 --trust keys/sign.pub --key keys/group.key`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if dir == "" {
				return usagef("--out must name a folder for the keys")
			}
			if err := trust.Generate(dir); err != nil {
				return err
			}
			key, pub, group := filepath.Join(dir, trust.SignKeyFile), filepath.Join(dir, trust.SignPubFile), filepath.Join(dir, trust.GroupKeyFile)
			if asJSON {
				return json.NewEncoder(cmd.OutOrStdout()).Encode(map[string]string{"sign_key": key, "sign_pub": pub, "group_key": group})
			}
			_, err := fmt.Fprintf(cmd.OutOrStdout(),
				"%s   secret, stays with the sender (send --sign)\n%s   public, goes to the receivers (recv --trust)\n%s  secret, shared by both (--key)\n",
				textenc.Printable(key), textenc.Printable(pub), textenc.Printable(group))
			return err
		},
	}
	cmd.Flags().StringVar(&dir, "out", "", "write the keys into `DIR`")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print the paths as JSON")
	return cmd
}
