package main

import (
	"strings"

	"github.com/spf13/cobra"

	"example.com/flutecast/mcdata"
	"example.com/flutecast/mcdata/wire"
)

func newMCDataOffersCommand(f *mcdataFlags) *cobra.Command {
	return &cobra.Command{
		Use:   "offers",
		Short: "List the files that the user has neither rejected nor downloaded",
		Example: `# See what is waiting for you.
flutecast mcdata offers`,
		Args: cobra.NoArgs,
		RunE: f.withClient(func(cmd *cobra.Command, client *mcdata.Client, _ []string) error {
			offers, err := client.Offers(cmd.Context())
			for _, r := range offers {
				f.printer(cmd).offer(r)
			}
			return err
		}),
	}
}

func newMCDataAnswerCommand(f *mcdataFlags, verb string, response wire.Status, short string) *cobra.Command {
	return &cobra.Command{
		Use:     verb + " TRANSACTION",
		Short:   short,
		Example: "# Answer an offer that 'mcdata offers' lists.\nflutecast mcdata " + verb + " 0f1e2d3c-4b5a-4697-8877-665544332211",
		Args:    cobra.ExactArgs(1),
		RunE: f.withClient(func(cmd *cobra.Command, client *mcdata.Client, args []string) error {
			id := strings.ToLower(args[0])
			if err := client.Answer(cmd.Context(), id, response); err != nil {
				return err
			}
			f.printer(cmd).line(wire.Report{TransactionID: id, Status: response}, string(response), id)
			return nil
		}),
	}
}

func newMCDataDownloadCommand(f *mcdataFlags) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "download TRANSACTION",
		Short: "Accept and download one file that was offered",
		Example: `# Fetch a file that 'mcdata offers' lists.
flutecast mcdata download 0f1e2d3c-4b5a-4697-8877-665544332211 --out inbox`,
		Args: cobra.ExactArgs(1),
	}
	out := cmd.Flags().String("out", ".", "put the file in this `DIR`")
	cmd.RunE = f.withClient(func(cmd *cobra.Command, client *mcdata.Client, args []string) error {
		file, err := client.Receive(cmd.Context(), strings.ToLower(args[0]), *out)
		if file.Path != "" {
			f.printer(cmd).file(file)
		}
		return err
	})
	return cmd
}
