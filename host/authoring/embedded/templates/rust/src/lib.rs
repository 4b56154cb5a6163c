use backstitch_sdk::prelude::*;

/// Greets someone.
#[derive(Deserialize, JsonSchema)]
struct Greet {
    name: String,
}

impl Step for Greet {
    type Output = String;

    fn run(self, _: &Call) -> Result<String> {
        if self.name.is_empty() {
            return Err(Failure::new("no_name", "there is nobody to greet"));
        }
        Ok(format!("Hello, {}!", self.name))
    }
}

impl Undo for Greet {
    fn undo(self, _: &Call, greeting: String) -> Result<()> {
        host::log(host::Level::Info, format!("Taking back: {greeting}"));
        Ok(())
    }
}

plugin! { "greet" => Greet }

#[cfg(test)]
mod tests {
    use backstitch_sdk::testing::Harness;

    use super::*;

    #[test]
    fn greets_and_takes_it_back() {
        let mut greet = Harness::new(plugin(), "greet", json!({"name": "Ada"}));
        assert_eq!(greet.run(), Ok(Outcome::Done(json!("Hello, Ada!"))));
        greet.undo(&json!("Hello, Ada!")).unwrap();
        assert_eq!(greet.logs()[0].1, "Taking back: Hello, Ada!");
    }
}
