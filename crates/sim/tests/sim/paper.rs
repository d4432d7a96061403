use careful_whisper_sim::Resources;
use careful_whisper_sim::paper::Plan;

#[test]
fn the_page_holds_every_plot_and_experiment_and_loads_nothing() {
    let mut plan = Plan::default();
    (plan.rounds, plan.trials) = (2, 1);
    let evaluation = plan.run(Resources::detect(), &|| {}).unwrap();
    // Four variants: four sizes on four topologies, and three more success rates.
    assert_eq!(evaluation.reports().len(), 4 * (16 + 3));

    let files = evaluation.files();
    let file = |wanted| &files.iter().find(|(name, _)| *name == wanted).unwrap().1;
    let page = file("index.html");
    let plots = Vec::from_iter(files.iter().filter(|(name, _)| name.ends_with(".svg")));
    assert_eq!(plots.len(), 6);
    for (name, svg) in plots {
        assert!(page.contains(svg) && !svg.contains("NaN"), "{name}");
    }
    assert!(!["src=", "href=", "url("].iter().any(|outside| page.contains(outside)));
    assert_eq!(page.matches("<tr class=").count(), 16 + 76);
    assert_eq!(file("results.csv").lines().count(), 1 + 76);
}
