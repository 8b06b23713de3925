package main

import (
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"example.com/flutecast/mcdata"
)

// withClient makes the body of a command that talks to the server.
func (f *mcdataFlags) withClient(body func(*cobra.Command, *mcdata.Client, []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		client, err := f.client()
		if err != nil {
			return err
		}
		return body(cmd, client, args)
	}
}

func newMCDataStatusCommand(f *mcdataFlags) *cobra.Command {
	var filter mcdata.HistoryFilter
	cmd := &cobra.Command{
		Use:   "status [TRANSACTION]",
		Short: "Show the user's groups, aliases and history, or who has one transaction",
		Example: `# See your groups and your latest transactions.
flutecast mcdata status
# See who has received one of them.
flutecast mcdata status 0f1e2d3c-4b5a-4697-8877-665544332211`,
		Args: cobra.MaximumNArgs(1),
	}
	cmd.Flags().StringVar(&filter.Group, "group", "", "only the history of the group with this `ID`")
	cmd.Flags().StringVar(&filter.Conversation, "conversation", "", "only the conversation with this `UUID`")
	cmd.Flags().IntVar(&filter.Limit, "limit", 10, "show the latest `N` transactions, up to 100")
	cmd.RunE = f.withClient(func(cmd *cobra.Command, client *mcdata.Client, args []string) error {
		out := f.printer(cmd)
		if len(args) == 1 {
			t, err := client.Transaction(cmd.Context(), strings.ToLower(args[0]))
			out.reports(t)
			return err
		}
		profile, err := client.Profile(cmd.Context())
		if err != nil {
			return err
		}
		history, err := client.History(cmd.Context(), filter)
		if err != nil {
			return err
		}
		out.profile(profile)
		for _, t := range slices.Backward(history.Transactions) {
			out.transaction(t)
		}
		return nil
	})
	return cmd
}

func newMCDataAliasCommand(f *mcdataFlags) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "alias NAME",
		Short:   "Take up or lay down a role, which MCData calls a functional alias",
		Example: "# Receive what is sent to the driver.\nflutecast mcdata alias driver",
		Args:    cobra.ExactArgs(1),
	}
	off := cmd.Flags().Bool("off", false, "deactivate it")
	cmd.RunE = f.withClient(func(cmd *cobra.Command, client *mcdata.Client, args []string) error {
		return client.SetAlias(cmd.Context(), args[0], !*off)
	})
	return cmd
}

func newMCDataCancelCommand(f *mcdataFlags) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "cancel (emergency | imminent-peril | affiliation) [--group ID]",
		Short: "End the user's emergency state, a group's state, or an affiliation",
		Example: `# End your own emergency.
flutecast mcdata cancel emergency
# End a group's.
flutecast mcdata cancel emergency --group sip:fire@example.org`,
		ValidArgs: []string{"emergency", "imminent-peril", "affiliation"},
		Args:      cobra.MatchAll(cobra.ExactArgs(1), cobra.OnlyValidArgs),
	}
	group := cmd.Flags().String("group", "", "the group's `ID`")
	off := addOffNetworkFlags(cmd, []string{"group"}, (*offNetworkFlags).withState)
	atServer := f.withClient(func(cmd *cobra.Command, client *mcdata.Client, args []string) error {
		switch {
		case args[0] == "emergency":
			return client.CancelEmergency(cmd.Context(), *group)
		case *group == "":
			return usagef("cancel %s needs --group", args[0])
		case args[0] == "affiliation":
			return client.SetAffiliation(cmd.Context(), *group, false)
		}
		return client.CancelImminentPeril(cmd.Context(), *group)
	})
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if !off.on {
			return atServer(cmd, args)
		}
		if args[0] != "emergency" {
			return usagef("off-network there is only the user's emergency state to cancel")
		}
		client, err := off.user(cmd)
		if err != nil {
			return err
		}
		return client.CancelEmergency()
	}
	return cmd
}
