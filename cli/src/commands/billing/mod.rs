//! `cxp billing`

mod percentile;
mod statement;

use cxp_topology::{BadValue, Customer, Month, Timestamp, Window};
use serde_json::json;

use self::statement::Statement;
use super::Context;
use crate::listing::Selection;
use crate::quantity::percentage;
use crate::when;

#[derive(clap::Args)]
#[command(
    args_conflicts_with_subcommands = true,
    after_help = "Examples:
  cxp billing
  cxp billing --month 2030-01 --lines --csv > january.csv"
)]
pub struct Billing {
    #[command(subcommand)]
    command: Option<Command>,
    /// A calendar month in UTC, such as 2030-01 [default: this one, so far]
    #[arg(long, conflicts_with_all = ["start", "end"])]
    month: Option<Month>,
    /// The start of another period, like 2030-01-15 or "7d ago"
    #[arg(long, value_name = "TIME", value_parser = when::instant)]
    start: Option<Timestamp>,
    /// Its end [default: now]
    #[arg(long, value_name = "TIME", value_parser = when::instant, requires = "start")]
    end: Option<Timestamp>,
    /// A row for each reservation and pathlet, instead of each party
    #[arg(long)]
    lines: bool,
    /// Only the invoices of what was requested for this customer
    #[arg(long, value_name = "NAME")]
    customer: Option<Customer>,
    /// Print CSV
    #[arg(long)]
    csv: bool,
    #[command(flatten)]
    selection: Selection,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Set the share of each payout that the broker keeps, for paths placed from now on
    #[command(after_help = "Example:\n  cxp billing commission 7.5%")]
    Commission {
        #[arg(value_name = "PERCENT", value_parser = percentage)]
        share: f64,
    },
    /// Work out the 95th percentile of a file of 5-minute samples, as a bill would
    Percentile(percentile::Percentile),
}

impl Billing {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        let output = &context.output;
        match self.command {
            Some(Command::Percentile(percentile)) => percentile.run(output),
            Some(Command::Commission { share }) => {
                let share = (share * 1e6).round() as u32;
                context.remote()?.set_commission(share).await?;
                let percent = f64::from(share) / 1e4;
                Ok(output.result(json!({ "commission_percent": percent }), || {
                    format!("the commission is now {percent}%")
                })?)
            }
            None if self.csv && output.is_json() => {
                Err(BadValue::new("choose one of --csv and --json").into())
            }
            None => {
                let period = self.period()?;
                let mut listed = context.remote()?.charges(period).await?;
                if let Some(customer) = &self.customer {
                    listed.charges.retain(|charge| charge.customer == customer.as_str());
                    listed.complete = false;
                }
                let mut statement = Statement::new(period.start, listed);
                statement.select(self.lines, &self.selection)?;
                let text =
                    if self.csv { statement.csv(self.lines)? } else { statement.text(self.lines) };
                Ok(output.result(statement.json(self.lines), || text.trim_end())?)
            }
        }
    }

    fn period(&self) -> Result<Window, BadValue> {
        let this_month = Month::of(Timestamp::now());
        let period = match self.start {
            Some(start) => Window { start, end: self.end.unwrap_or(this_month.window().end) },
            None => self.month.unwrap_or(this_month).window(),
        };
        if period.start > Timestamp::now() {
            return Err(BadValue::new(format!("{} is still to come", period.start)));
        }
        Ok(period)
    }
}
